"""Stored runs and what is computed from them."""
