"""One frailty, integrated numerically against likelihoods that do not reduce to N and H."""
