"""Internal: the block solver, which is approximate in space and exact in time."""
