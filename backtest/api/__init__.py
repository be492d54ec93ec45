"""`value` and `validate`, whose results join figures to the ways of showing them."""
