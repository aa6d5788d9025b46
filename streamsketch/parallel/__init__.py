"""Many sources, one sketch: shards, and the worker processes that fill them."""
