"""`Grouped`: a sketch for each value of some key columns."""
