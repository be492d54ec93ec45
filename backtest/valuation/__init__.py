"""Value and Greeks of the liability: numerics only.

| modules | job |
|---|---|
| `claim`, `surfaces`, `cache`, `decisions` | solve on the grid, into the tables that paths read |
| `resolution`, `placement`, `greeks`, `term_greeks`, `convergence` | Greeks at one state |
| `monte_carlo/` | the independent check, and the chain rule |
| `book/` | a book's figures by cohort, and the error of its grouping |
| `value`, `result`, `fair`, `hedge_ratios`, `warnings` | what `gimmel value` works out and says |
"""
