"""Approximate counting."""
