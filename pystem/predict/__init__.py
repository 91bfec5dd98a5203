"""Internal: kriging, gaps, forecasts and joint draws from a fit."""
