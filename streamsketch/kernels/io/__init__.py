"""What makes files fast to read and write: work on helper threads, and compiled decoders."""
