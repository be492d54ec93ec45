"""Values along risk-neutral paths. They share the contract's rules with the grid, and no numerics."""
