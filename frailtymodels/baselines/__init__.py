"""What shape has the baseline hazard? Steps, named laws, splines, and the fitted curves."""
