"""Sketches of a matrix product, one to a file, and their result."""
