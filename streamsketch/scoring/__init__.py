"""A fitted model and a source in, a table of scores out."""
