"""Market paths from a scenario generator's files."""
