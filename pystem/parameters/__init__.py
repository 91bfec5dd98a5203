"""Internal: named parameters, their bounds, and the flat vector that holds them."""
