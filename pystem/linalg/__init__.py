"""Internal: linear algebra on single matrices and on stacks of them."""
