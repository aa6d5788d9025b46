"""What changed between periods of a stream, from a centered QB sketch of each."""
