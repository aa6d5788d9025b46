"""Kernels, threads, randomness, random maps, rows as an operator, and small factorizations."""
