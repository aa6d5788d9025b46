"""Sampling a stream's rows before they are multiplied, while its totals stay exact."""
