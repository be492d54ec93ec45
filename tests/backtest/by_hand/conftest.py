"""Cases that are worked by hand. No expected figure here comes from the product's code."""

import copy
import itertools
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.special import ndtr

from backtest import load_study
from strategies import Strategy

PLAIN = {
    "market": {
        "variance": {"initial": 0.04, "kappa": 0.0, "theta": 0.04, "sigma": 0.0},
        "rate": {"initial": 0.0, "kappa": 0.0, "theta": 0.0, "sigma": 0.0},
    },
    "contract": {"type": "gmab", "account": 100.0, "benefit_base": 100.0, "term": 3, "age": 60},
    "strategies": [{"name": "one", "type": "unhedged"}],
    "valuation": {"moneyness_step": 0.1, "variance_nodes": 4, "rate_nodes": 4},
}


@pytest.fixture(scope="session")
def study_on(tmp_path_factory):
    """A Black-Scholes study of a three-year GMAB, on these paths of the index or else on simulated ones.

    Paths are lists by date, `per_year` dates a year. Keys are changed as `section__key=value`.
    """
    folder, numbers = tmp_path_factory.mktemp("paths"), itertools.count()

    def make(index=None, rate=0.0, variance=0.04, per_year=1, yields=(), **changes):
        keys = {"market.rate.initial": float(np.ravel(rate)[0])}
        keys["market.variance.initial"] = float(np.ravel(variance)[0])
        if index is not None:
            columns = {"index": np.atleast_2d(index), "rate": rate, "variance": variance} | dict(yields)
            table = np.stack(np.broadcast_arrays(*columns.values()), axis=-1)
            rows = [
                f"{path},{date * 12 / per_year}," + ",".join(map(repr, table[path, date].tolist()))
                for path, date in np.ndindex(table.shape[:2])
            ]
            file = folder / f"{next(numbers)}.csv"
            file.write_text("\n".join(["scenario,month," + ",".join(columns), *rows]))
            keys["market.scenarios"] = {"table": str(file)}
            keys["simulation"] = {"paths": len(table), "horizon": (table.shape[1] - 1) / per_year}
        keys["hedge.rebalances_per_year"] = per_year
        keys |= {key.replace("__", "."): value for key, value in changes.items()}
        return load_study(copy.deepcopy(PLAIN), keys)

    return make


@pytest.fixture(scope="session")
def ledger(study_on, simulated):
    """The first strategy's ledger of such a study. Columns are by date, or by path and date."""

    def run(*paths, **changes):
        study = study_on(*paths, **changes)
        columns = next(iter(simulated(study, ledger=study.simulation.paths).values()))
        return SimpleNamespace(**{name: np.squeeze(column) for name, column in columns.items()})

    return run


@pytest.fixture(scope="session")
def holding():
    """Strategies of one entry, which wants these units: a number, or a list by market date.

    What it is shown on each date is added to `views`.
    """

    def make(units, per_year=1, views=None, **rules):
        class Holding(Strategy):
            instruments = tuple(units)

            def target(self, view):
                if views is not None:
                    views.append(view)
                date = round(view.time * per_year)
                return {name: each[date] if np.ndim(each) else each for name, each in units.items()}

        return [{"name": "one", "type": Holding, **rules}]

    return make


@pytest.fixture(scope="session")
def put():
    """Black and Scholes."""

    def price(index, strike, years, variance=0.04, rate=0.0):
        spread, strike = np.sqrt(variance * years), strike * np.exp(-rate * years)
        d1 = np.log(index / strike) / spread + spread / 2
        return strike * ndtr(spread - d1) - index * ndtr(-d1)

    return price


@pytest.fixture(scope="session")
def greeks():
    """The value and Greeks of a function of the index, the variance and the rate, by central differences."""
    steps = {"s": np.array([0.02, 0, 0]), "v": np.array([0, 5e-5, 0]), "r": np.array([0, 0, 1e-4])}
    names = {"value": "", "delta": "s", "vega": "v", "rho": "r", "gamma": "ss", "vanna": "sv"}
    names |= {"vomma": "vv", "rate_convexity": "rr", "delta_rho": "sr", "vega_rho": "vr"}

    def slope(price, point, ways):
        if not ways:
            return price(*point)
        step = steps[ways[0]]
        return (slope(price, point + step, ways[1:]) - slope(price, point - step, ways[1:])) / (
            2 * step.sum()
        )

    return lambda price, *point: SimpleNamespace(
        **{name: slope(price, np.array(point, float), ways) for name, ways in names.items()}
    )
