"""The event-driven simulation of a chunk of paths."""
