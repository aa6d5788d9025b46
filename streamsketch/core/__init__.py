"""The life cycle of every sketch and result, written once."""
