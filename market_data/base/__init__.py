"""Errors, settings, array types, compiled kernels and random draws."""
