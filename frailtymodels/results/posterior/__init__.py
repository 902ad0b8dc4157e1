"""The posterior that users get from ``sample``."""
