"""The files of runs and stress tests: their format, and how they are written and read."""
