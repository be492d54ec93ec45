"""Workers, and loading and hashing a user's own code."""
