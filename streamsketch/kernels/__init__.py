"""Compiled loops, counter-based randomness, threads and small dense linear algebra."""
