"""Corrections for few groups: the restricted likelihood, and a bias-corrected sandwich."""
