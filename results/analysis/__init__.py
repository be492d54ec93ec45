"""Statistics and attribution of a run's results."""
