"""Speed beside the peers, with accuracy and memory. Run ``python -m benchmarks --help``."""
