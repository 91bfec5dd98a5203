"""Internal: the samplers and the nonlinear filters, which need no Gaussian solver."""
