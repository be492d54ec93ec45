"""Loading and hashing a user's own code, and sharing work with copies of this process."""
