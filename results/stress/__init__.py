"""Stored stress tests, and their tables, sentences and page."""
