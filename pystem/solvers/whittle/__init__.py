"""The Whittle likelihood: the Gaussian likelihood in the cosine basis of time, with gaps."""
