"""Stress tests: variants of a study, run on common random numbers."""
