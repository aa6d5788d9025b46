"""Linear algebra, randomness, random maps and rows as an operator, in NumPy and SciPy."""
