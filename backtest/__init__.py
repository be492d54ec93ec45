"""Studies, valuation, the engine and the command line."""
