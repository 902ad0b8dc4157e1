"""The results of a model with several kinds of event."""
