"""Internal: the bootstrap, cross-validation and diagnostics of a fit."""
