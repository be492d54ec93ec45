"""Effectiveness tests on a user's own file of changes."""
