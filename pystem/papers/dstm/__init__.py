"""Internal: the general dynamic spatio-temporal model, with its cells and instruments."""
