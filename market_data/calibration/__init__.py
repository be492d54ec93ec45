"""Heston and CIR parameters from history, option quotes and yield curves."""
