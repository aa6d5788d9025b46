"""Products of two matrices that are wholly at hand, as `matmul`'s are."""
