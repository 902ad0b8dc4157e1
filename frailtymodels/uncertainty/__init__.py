"""How sure is an estimate? The delta method, influence and the bootstrap."""
