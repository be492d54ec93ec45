"""Fitting a strategy's numbers to an objective, and testing the fit on fresh paths."""
