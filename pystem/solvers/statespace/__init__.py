"""Internal: smoothers of a stacked state, fast where it is small or splits by eigenvectors."""
