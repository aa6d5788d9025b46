"""Sketches of a matrix product, a file or a folder for each, and their result."""
