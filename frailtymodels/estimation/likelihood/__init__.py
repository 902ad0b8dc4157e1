"""Maximum likelihood, with the frailties integrated out."""
