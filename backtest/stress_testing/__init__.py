"""Stress tests: sweeps of a study on common random numbers."""
