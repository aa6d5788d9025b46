"""Anything a user holds, turned into one validated block type."""
