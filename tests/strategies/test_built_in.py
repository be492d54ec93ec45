import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from market_data.pricing.exposure import Exposure
from market_data.pricing.models import HestonCIR
from strategies import View
from strategies.built_in import BUILT_IN
from strategies.rules import Trader, TradingRules

MODEL = HestonCIR(
    variance={"initial": 0.04, "kappa": 0.0, "theta": 0.04, "sigma": 0.4, "rho": -0.7},
    rate={"initial": 0.03, "kappa": 0.3, "theta": 0.035, "sigma": 0.06},
)
SIZES = np.array([10, 0.3, 20, 50, 0.01, 0.3, 20, 100, 1, 10])[:, None]
ONE = np.ones(1)


def view(seed, limit=1e9):
    liability, *options = (
        Exposure(rows) for rows in np.random.default_rng(seed).uniform(0.1, 1, (4, 10, 1)) * SIZES
    )
    instruments = dict(zip(("put", "second_put", "variance_swap"), options, strict=True))
    instruments |= {
        "index": Exposure.of(100 * ONE, delta=1.0),
        "bond": Exposure.of(0.7 * ONE, rho=-2.0),
    }
    market = (1.0, 1 / 52, 100 * ONE, 0.04 * ONE, 0.03 * ONE)
    return View(*market, liability, instruments, {}, limit * ONE, MODEL, on_offer=frozenset(instruments))


def net(seen, holdings, greek):
    hedge = sum(units * getattr(seen.instruments[name], greek) for name, units in holdings.items())
    return float((hedge - getattr(seen.liability, greek))[0])


@given(seed=st.integers(0, 1000))
@pytest.mark.parametrize(
    ("kind", "matched"),
    [
        ("delta", "delta"),
        ("delta_rho", "delta rho"),
        ("augmented", "delta rho vega"),
        ("gimmel_neutral", "delta rho"),
    ],
)
def test_each_strategy_matches_its_greeks(kind, matched, seed):
    seen = view(seed)
    holdings = BUILT_IN[kind]().target(seen)
    assert [net(seen, holdings, greek) for greek in matched.split()] == pytest.approx(
        [0] * len(matched.split())
    )


def test_minimum_variance_beats_its_neighbours_on_simulated_moves():
    seen, (z1, z2) = view(4), np.random.default_rng(0).standard_normal((2, 400_000))
    spread = np.sqrt(0.04 / 52)
    ds, dv = 100 * spread * z1, 0.4 * spread * (-0.7 * z1 + np.sqrt(0.51) * z2)
    moves = {"vega": dv, "gamma": ds**2 / 2, "vanna": ds * dv, "vomma": dv**2 / 2}
    target = BUILT_IN["minimum_variance"](options=["put", "second_put"], ridge=1e-12).target(seen)
    best = {name: target[name] for name in ("put", "second_put")}

    def risk(holdings):
        return sum(net(seen, holdings, greek) * move for greek, move in moves.items()).var()

    offset = float((seen.instruments["put"].vega / seen.instruments["second_put"].vega)[0])
    for shift in (-0.1, 0.1):
        assert risk(best) < risk(
            {"put": best["put"] + shift, "second_put": best["second_put"] - shift * offset}
        )
        assert risk(best) < risk({**best, "put": best["put"] + shift})


def test_two_identical_options_share_the_position():
    seen = view(1)
    seen.instruments["variance_swap"] = seen.instruments["put"]
    holdings = BUILT_IN["gimmel_neutral"]().target(seen)
    assert holdings["put"] == pytest.approx(holdings["variance_swap"], rel=1e-6)


@pytest.mark.parametrize("kind", ["augmented", "gimmel_neutral", "minimum_variance"])
def test_options_keep_to_the_limit_and_delta_stays_matched(kind):
    seen = view(2, limit=0.01)
    holdings = BUILT_IN[kind]().target(seen)
    assert max(abs(units[0]) for name, units in holdings.items() if name not in ("index", "bond")) == 0.01
    assert net(seen, holdings, "delta") == pytest.approx(0)


def test_a_roll_trades_at_once_and_replaces_waiting_orders():
    trader, row = Trader(TradingRules(lag=2)), lambda *units: np.array([units], float)
    assert trader.holdings(0, row(0, 0), row(1, 1), True, None).tolist() == [[1, 1]]
    assert trader.holdings(1, row(1, 1), row(2, 2), True, None) is None
    assert trader.holdings(2, row(0, 1), row(7, 3), False, np.array([True, False])).tolist() == [[7, 1]]
    assert trader.holdings(3, row(7, 1), None, False, None).tolist() == [[7, 2]]
