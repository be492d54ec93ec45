"""Tables, pages and pictures of values, checks and fits."""
