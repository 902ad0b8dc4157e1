"""How is a posterior sampled? The priors, the log density, and the call to nutpie."""
