"""Streaming matrix sketches that merge across shards and say how far off they are."""
