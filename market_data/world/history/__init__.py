"""Replays of market history: one period, rolling windows or bootstrapped paths."""
