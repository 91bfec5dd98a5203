"""Internal: conditioning on Gaussian data. Arrays in, a posterior out."""
