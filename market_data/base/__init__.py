"""Errors, settings, array types, compiled kernels, threads and random draws."""
