"""What does the fit expect of new rows? Curves, quantiles, means and standardization."""
