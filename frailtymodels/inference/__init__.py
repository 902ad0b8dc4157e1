"""What follows from a fit: intervals, tests, predictions, residuals and the bootstrap."""
