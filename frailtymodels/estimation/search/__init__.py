"""Newton's method, from a start to the estimate."""
