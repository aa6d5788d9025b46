"""A low-rank model of the observed entries alone: its mathematics, and its result."""
