"""Internal: Bayesian inference for a persistent field, offline and sequential."""
