import numpy as np
import polars as pl
import pytest

from market_data.pricing.fitted import FittedModel
from market_data.pricing.models import HestonCIR
from market_data.world.history.settings import History
from market_data.world.history.sources import history_source


@pytest.fixture(scope="session")
def model():
    return HestonCIR(
        variance={"initial": 0.04, "kappa": 1.5, "theta": 0.04, "sigma": 0.4, "rho": -0.7},
        rate={"initial": 0.03, "kappa": 0.3, "theta": 0.035, "sigma": 0.06},
    )


@pytest.fixture(scope="session")
def market():
    """Three years of made-up weekdays."""
    days = np.arange("2001-01-10", "2004-01-20", dtype="datetime64[D]")
    days = days[np.is_busday(days)]
    walks = np.random.default_rng(1).normal(size=(3, len(days))).cumsum(axis=1)
    return pl.DataFrame(
        {
            "Date": days,
            "Close": 1000 * np.exp(0.01 * walks[0]),
            "VIX": 20 * np.exp(0.02 * walks[1]),
            "3 Mo": 3 * np.exp(0.01 * walks[2]),
            "10 Yr": 5 * np.exp(0.005 * walks[2]),
        }
    )


@pytest.fixture(scope="session")
def replay(model, market):
    """The source for a frame like `market`; keys replace its files or add to the section."""

    def build(frame=market, horizon=10.0, seed=1, pricing=model, **keys):
        files = {"equity": "Close", "vix": "VIX", "rate": "3 Mo"}
        files = {key: frame.select("Date", column) for key, column in files.items()}
        return history_source(History(**files | keys), FittedModel(pricing), 100.0, horizon, seed)

    return build


@pytest.fixture(scope="session")
def walked():
    """A source's fields as arrays of shape (times, paths)."""

    def walk(source, paths=(0,), times=None):
        states = list(source.walk(source.facts.times if times is None else times, np.array(paths)))
        fields = ["index", "variance", "rate", "money"] + ["date"] * (states[0].date is not None)
        arrays = {field: np.array([getattr(state, field) for state in states]) for field in fields}
        if states[0].terms.curve.observed:
            arrays["yield"] = np.array(
                [state.terms.curve.zero_rates.at(np.array([10.0]))[0] for state in states]
            )
        return arrays

    return walk
