"""Internal: each model on its data, in the terms that fitting and prediction ask for."""
