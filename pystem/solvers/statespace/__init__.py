"""Internal: smoothers for a state that is small, that settles, or that splits by eigenvectors."""
