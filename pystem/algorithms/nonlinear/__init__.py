"""Internal: the extended, ensemble and particle filters."""
