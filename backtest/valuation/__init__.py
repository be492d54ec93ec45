"""Value and Greeks of the liability.

| modules | job |
|---|---|
| `sweep`, `surfaces`, `cache`, `decisions` | solve backwards on the grid, into the tables that paths read |
| `placement`, `greeks`, `convergence` | read Greeks at one state, straight from the grid's series |
| `monte_carlo/` | the independent check, and the chain rule |
| `value`, `fair`, `hedge_ratios`, `cautions`, `remarks` | what `gimmel value` works out and says |
| `display`, `pictures`, `page` | how it is shown |
"""
