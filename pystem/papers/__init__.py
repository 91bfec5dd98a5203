"""Internal: the models of the source papers, with their own parameters, starts and M-steps."""
