"""Internal: the estimation of parameters, and their standard errors."""
