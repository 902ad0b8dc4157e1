"""Tools with no statistics in them: messages, types, threads, files and sorting."""
