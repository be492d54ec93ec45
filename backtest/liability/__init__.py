"""Contracts, lapse and mortality: each rule once, as array code."""
