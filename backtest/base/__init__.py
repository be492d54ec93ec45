"""A user's own code: loading it from a file, and hashing it."""
