"""Several normal effects on the log hazard, integrated out by expectation propagation."""
