"""The pseudo-likelihood estimator of Gorfine, Zucker and Hsu (2006)."""
