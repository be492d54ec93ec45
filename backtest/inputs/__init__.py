"""What a study names, read and checked: its market paths and its policies."""
