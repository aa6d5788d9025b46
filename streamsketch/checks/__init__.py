"""Checks on arguments and on sizes, which every layer makes."""
