"""Stored stress tests: their table, and the sentences, tables and charts made from it."""
