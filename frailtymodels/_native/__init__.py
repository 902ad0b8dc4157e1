"""Typed wrappers of the C core: the only Python that sees ``ffi``."""
