"""Value and Greeks of the liability."""
