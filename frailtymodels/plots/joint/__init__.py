"""The figures of a model with several kinds of event."""
