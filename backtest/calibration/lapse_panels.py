"""What to draw of a lapse fit."""

import numpy as np

from backtest.calibration.forms import Form
from backtest.calibration.likelihood import Factor
from market_data.base.arrays import Floats, Ints
from market_data.calibration.estimates import Panel, Trace
from market_data.calibration.least_squares import Values

_BANDS = 15


def lapse_panels(shape: Form, values: Values, factor: Factor) -> list[Panel]:
    """Lapse against moneyness, and the factor over time. Bars are two binomial standard errors."""
    table, rates = shape.table, shape.rates(values)
    z = factor.likeliest(rates)
    edges = np.quantile(table.moneyness, np.linspace(0, 1, _BANDS + 1)[1:-1])
    band = np.unique(np.searchsorted(edges, table.moneyness), return_inverse=True)[1]
    centres = np.bincount(band, table.policies * table.moneyness) / np.bincount(band, table.policies)
    share = factor.binomial(rates, z)[0]
    ratio, margin = _actual_over_expected(table.lapses, table.policies * share, band)
    level, dense = (
        100 * shape.rates(values, centres),
        np.linspace(table.moneyness.min(), table.moneyness.max(), 120),
    )
    traces = [
        Trace("observed, in average conditions", centres, level * ratio, points=True, margin=level * margin),
        Trace("fitted", dense, 100 * shape.rates(values, dense), group=1),
    ]
    panels = [Panel("Lapse against moneyness", "Account / benefit base", "Annual lapse rate, %", traces)]
    if table.times is None or len(table.times) < 2:
        return panels

    without = Factor(table, 0.0, factor.half_life).binomial(rates, z)[0]
    ratio, margin = _actual_over_expected(table.lapses, table.policies * without, table.period)
    years, first_rows = table.times - table.times[0], np.unique(table.period, return_index=True)[1]
    traces = [
        Trace("observed", years, ratio, points=True, margin=margin),
        Trace("the non-market factor", years, factor.multiplier(z)[first_rows], group=1),
    ]
    return [
        *panels,
        Panel("Lapses over time", "Years from the first period", "Actual / expected lapses", traces),
    ]


def _actual_over_expected(lapses: Floats, expected: Floats, group: Ints) -> tuple[Floats, Floats]:
    actual, due = np.bincount(group, lapses), np.bincount(group, expected)
    return actual / due, 2 * np.sqrt(np.maximum(actual, 1)) / due
