"""How good predicted risks are: their scores, on new data or by cross-validation."""
