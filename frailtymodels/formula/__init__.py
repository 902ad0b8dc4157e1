"""What did the user write? Parsing, terms, transforms, the design matrix and ``Schema``."""
