"""How is a fit drawn? Importing this package does not import matplotlib."""
