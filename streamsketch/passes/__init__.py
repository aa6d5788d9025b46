"""Whatever reads a source again: steps that learn, and the further passes of `factorize`."""
