"""Internal: how a linear predictor is observed, and the distributions of predictions."""
