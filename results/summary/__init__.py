"""A run's summary, and the comparison of two runs."""
