"""Internal: files and GIS layers in and out."""
