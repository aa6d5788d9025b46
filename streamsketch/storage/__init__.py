"""Trees of plain values and arrays, to bytes and back. Nothing here knows a sketch class."""
