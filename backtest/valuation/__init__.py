"""Value and Greeks of the liability: numerics only.

| modules | job |
|---|---|
| `claim`, `surfaces` | solve on the grid, into the tables that paths read |
| `resolution`, `greeks`, `cohorts`, `convergence` | Greeks at one state, and fair terms |
| `monte_carlo`, `chain_rule` | the independent check, and the lapse-induced part of each Greek |
| `book` | a book's figures by cohort, and the error of its grouping |
| `gaap` | the market risk benefit, and the attributed fee of a new contract |
| `value`, `result`, `hedge_ratios` | what `gimmel value` works out and says |
"""
