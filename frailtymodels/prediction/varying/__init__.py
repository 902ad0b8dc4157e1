"""Predictions that follow effects which change with time."""
