"""Internal: the distributions of an observation given its linear predictor."""
