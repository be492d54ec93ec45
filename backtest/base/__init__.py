"""Threads, and code from a user's own files."""
