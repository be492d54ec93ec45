import numpy as np
import polars as pl
import pytest

from market_data.pricing.models import HestonCIR
from market_data.pricing.options import european
from market_data.world.simulation import SimulatedPaths


@pytest.fixture(scope="session")
def truth():
    return HestonCIR(
        variance={"initial": 0.03, "kappa": 3.0, "theta": 0.04, "sigma": 0.45, "rho": -0.6},
        rate={"initial": 0.02, "kappa": 0.4, "theta": 0.045, "sigma": 0.07},
    )


@pytest.fixture(scope="session")
def closes(truth):
    """Twelve years of simulated weekdays, with an equity premium of 4%."""
    days = np.busday_offset("2001-01-10", np.arange(12 * 261))
    states = SimulatedPaths(truth, 1000.0, 0.04, seed=5).walk(np.arange(len(days)) / 261, np.arange(1))
    index, variance, rate = np.array([(s.index[0], s.variance[0], s.rate[0]) for s in states]).T
    kept = -np.expm1(-3.0 * 30 / 365) / (3.0 * 30 / 365)
    vix = 100 * np.sqrt(0.04 + kept * (variance - 0.04))
    return pl.DataFrame({"Date": days, "Close": index, "VIX": vix, "3 Mo": 400 * np.expm1(rate / 4)})


@pytest.fixture(scope="session")
def chain(truth):
    """Exact prices of puts and calls at a spot of 2,000, a rate of 3% and a dividend yield of 1.5%."""
    model = HestonCIR(variance=truth.variance, rate={"initial": 0.03, "kappa": 0, "theta": 0, "sigma": 0})
    strikes = [1600.0, 1800.0, 2000.0, 2200.0, 2400.0]
    return pl.DataFrame(
        [
            {"type": kind, "strike": strike, "years": years, "price": price}
            for years in (0.4, 1.0, 3.0)
            for kind in ("put", "call")
            for strike, price in zip(
                strikes, european(model, 2000, strikes, years, kind, 0.015).value, strict=True
            )
        ]
    )
