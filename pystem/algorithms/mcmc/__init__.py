"""Draws from the field model's posterior, by Markov chain Monte Carlo."""
