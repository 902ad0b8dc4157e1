"""Does the model fit? Residuals, checks of its assumptions, and scores."""
