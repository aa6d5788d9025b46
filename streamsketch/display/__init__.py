"""Figures and progress bars, from plain arrays and counts."""
