"""Figures, progress bars, and summaries as text or HTML, from plain arrays and counts."""
