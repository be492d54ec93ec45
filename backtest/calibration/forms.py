"""The lapse models that can be fitted: their unknowns, and their rates on a table's rows."""

from collections.abc import Collection
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from backtest.calibration.experience import LapseTable
from backtest.calibration.likelihood import ordinary_date
from backtest.liability.lapse import Academy, Lapse, LapseState, Logistic
from market_data.base.arrays import Floats
from market_data.calibration.least_squares import Unknown, Values

ModelName = Literal["logistic", "aaa"]


@dataclass(frozen=True)
class Form:
    """A lapse model to be fitted to one table."""

    model: type[Lapse]
    table: LapseTable
    unknowns: dict[str, Unknown]
    starts: list[Values]
    redundant: tuple[str, ...] = ()
    """Parameters that others can always make up for, held unless the user sets them."""

    def rates(self, values: Values, moneyness: Floats | None = None) -> Floats:
        """Annual rates on the table's rows; or at `moneyness`, with the table's mean rate and variance."""
        table = self.table
        variance, rate = (
            np.zeros(1) if column is None else column if moneyness is None else np.array([table.mean(column)])
            for column in (table.variance, table.rate)
        )
        state = LapseState(
            ordinary_date(table), 0, table.moneyness if moneyness is None else moneyness, variance, rate
        )
        keys: dict[str, Any] = {**values, "base": (values.get("base", 0.0),)}
        # Unchecked, as the search passes through values that a study would refuse.
        return self.model.model_construct(**keys).annual_rate(state)


def form(name: ModelName, table: LapseTable, held: Collection[str] = ()) -> Form:
    crude = min(float(table.lapses.sum() / table.policies.sum() / table.length), 0.6)
    return _logistic(table, crude, held) if name == "logistic" else _academy(table, crude)


def _logistic(table: LapseTable, crude: float, held: Collection[str]) -> Form:
    market: dict[str, Unknown] = {}
    for name, column, steepest, highest in (
        ("rate", table.rate, 200, 0.3),
        ("variance", table.variance, 100, 1),
    ):
        if column is not None and np.ptp(column) > 0:
            spread = float(np.sqrt(table.mean((column - table.mean(column)) ** 2)))
            market[f"{name}_pivot"] = Unknown(max(table.mean(column), 0), 0, highest, vague=2 * spread)
            market[f"{name}_slope"] = Unknown(0, -steepest, steepest, vague=1 / spread)
    unknowns = market | {
        "midpoint": Unknown(1, 0.05, 20, vague=0.5),
        "slope": Unknown(5, -100, 100, vague=5),
        "floor": Unknown(crude / 4, 0, 1, vague=crude),
        "cap": Unknown(1.5 * crude, 0, 1),
    }
    starts: list[Values] = [{"rate_slope": 5, "variance_slope": -1}, {"slope": -5}]
    starts = [{key: value for key, value in start.items() if key in unknowns} for start in starts]
    starts += [
        {"midpoint": level} for level in np.quantile(table.moneyness, [0.2, 0.8]).clip(0.1, 10).tolist()
    ]
    # The midpoint and the pivots all shift z, so the data can place only one of them.
    shifts = [
        key for key in ("midpoint", "rate_pivot", "variance_pivot") if key in unknowns and key not in held
    ]
    return Form(Logistic, table, unknowns, starts, tuple(shifts[1:]))


def _academy(table: LapseTable, crude: float) -> Form:
    usual = Academy(base=(0.0,))
    unknowns = {
        "u": Unknown(usual.u, 0, 10),
        "l": Unknown(usual.l, 0, 1, vague=0.25),
        "d": Unknown(usual.d, 0, 5, vague=0.25),
        "m": Unknown(usual.m, 0, 20, vague=1.0),
        "base": Unknown(crude, 0, 1),
    }
    # The kinks make local optima, and a floor that no row reaches would never move.
    starts = [
        {"d": d, "l": low} for d in np.quantile(1 / table.moneyness, [0.1, 0.4, 0.7]) for low in (0.2, 0.8)
    ]
    return Form(Academy, table, unknowns, starts, ("u",))
