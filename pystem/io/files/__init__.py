"""Internal: reading the files that people have."""
