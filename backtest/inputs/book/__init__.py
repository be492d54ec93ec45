"""A book of policies from an in-force file."""
