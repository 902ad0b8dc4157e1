"""The model classes that users hold. They check the options and delegate the work."""
