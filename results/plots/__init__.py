"""Plots of a run. Each is a function that returns a Matplotlib figure."""
