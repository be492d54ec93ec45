"""Built-in and users' strategies inside the engine."""

import sys

import numpy as np
import pytest

from backtest.engine.diagnostics import diagnostic_warnings
from backtest.engine.plan import prepare
from backtest.engine.simulation import Recording, simulate
from market_data.base.errors import InputError
from strategies import Strategy

OWN_FILE = """
from beside_it import HALF
from strategies import Strategy

class Scaled(Strategy):
    instruments = ("index",)

    def __init__(self, share):
        self.share = HALF * share

    def target(self, view):
        return {"index": self.share * view.liability.delta}
"""


def entries(**strategies):
    return [{"name": name, **entry} for name, entry in strategies.items()]


def test_a_class_from_a_file_called_strategies_py(small_study, simulated, tmp_path):
    (tmp_path / "strategies.py").write_text(OWN_FILE)
    (tmp_path / "beside_it.py").write_text("HALF = 0.5")
    mine = {"type": f"{tmp_path / 'strategies.py'}:Scaled", "params": {"share": 1.0}}
    totals = simulated(small_study(strategies=entries(mine=mine, half={"type": "delta", "hedge_ratio": 0.5})))
    assert np.array_equal(totals["mine"]["pnl"], totals["half"]["pnl"])


def overwrite_greeks(view):
    view.liability.delta[:] = 0


@pytest.mark.parametrize(
    ("target", "message"),
    [
        (lambda view: 1 / 0, r"raised ZeroDivisionError.*test_strategies_at_work.py, line \d+"),
        (lambda view: {"index": np.log(view.liability.delta)}, 'NaN.* for "index"'),
        (lambda view: {"index": 1e300}, 'next to it for "index"'),
        (lambda view: sys.exit(0), "raised SystemExit"),
        (lambda view: {"index": view.index[:3]}, r"shape \(3,\).*shape \(200,\)"),
        (lambda view: {"index": None}, "shape .. of object"),
        (lambda view: {"Index": 1.0}, "not among its instruments"),
        (lambda view: view.liability.delta, "returned ndarray"),
        (overwrite_greeks, "read-only"),
    ],
)
def test_a_faulty_strategy_is_named_with_its_fault(small_study, simulated, target, message):
    faulty = type("Faulty", (Strategy,), {"instruments": ("index",), "target": staticmethod(target)})
    with pytest.raises(InputError, match=f'Strategy "mine", at year 0, .*{message}'):
        simulated(small_study(strategies=entries(mine={"type": faulty, "band": 0.1})))


def test_second_order_hedges(small_study, simulated):
    kinds = {kind: {"type": kind} for kind in ("augmented", "gimmel_neutral", "minimum_variance")}
    kinds["two puts"] = {"type": "gimmel_neutral", "params": {"second": "second_put"}}
    totals = simulated(small_study(strategies=entries(**kinds), contract__term=10, simulation__horizon=2))
    for name, left in (("gimmel_neutral", 0.01), ("two puts", 0.2)):
        lines = totals[name]
        assert (lines["gamma"] + lines["gimmel"]).std() < left * lines["gimmel"].std()
        assert lines["vega"].std() < left * lines["pnl"].std()
    assert totals["minimum_variance"]["pnl"].std() < 0.5 * totals["augmented"]["pnl"].std()


def test_futures_hedge_like_the_index_without_the_cash(small_study, simulated):
    futures = {"type": "delta_rho", "params": {"equity": "future"}}
    book = simulated(small_study(strategies=entries(index={"type": "delta_rho"}, futures=futures)), ledger=50)
    with_index, with_futures = (book[name]["pnl"].sum(axis=1) for name in ("index", "futures"))
    assert (with_futures - with_index).std() < 0.005 * with_index.std()
    assert not book["futures"]["future_price"].any()
    assert np.abs(book["futures"]["rho"]).max() < 1e-12


def test_own_calendar_lag_and_band(small_study, simulated):
    rules = {
        "weekly": {},
        "quarterly": {"rebalances_per_year": 4},
        "late": {"lag": 2},
        "banded": {"band": 0.2},
    }
    book = simulated(
        small_study(strategies=entries(**{n: {"type": "delta", **r} for n, r in rules.items()})), 10
    )
    held = {name: ledger["index_held"][:, :-1] for name, ledger in book.items()}
    assert np.array_equal(held["quarterly"], held["weekly"][:, ::13].repeat(13, axis=1))
    assert np.array_equal(held["late"][:, 2:], held["weekly"][:, :-2])
    assert (np.abs(held["banded"] - held["weekly"]) <= 0.2 * np.abs(held["weekly"])).all()
    assert np.mean(np.diff(held["banded"]) != 0) < 0.5


def test_a_black_scholes_hedger_holds_the_black_scholes_delta(small_study, simulated):
    from scipy.stats import norm

    study = small_study(
        strategies=entries(naive={"type": "delta", "model": "black_scholes", "volatility": 0.25}),
        market__rate={"initial": 0.03, "kappa": 0.0, "theta": 0.0, "sigma": 0.0},
        contract__rider_fee=0.0, contract__account_fee=0.0, lapse={"base": 0.0},
    )  # fmt: skip
    book = {key: column[:, :90] for key, column in simulated(study, ledger=20)["naive"].items()}
    left = 2 - book["time"]
    d1 = (np.log(book["index"] / 100) + (0.03 + 0.25**2 / 2) * left) / (0.25 * np.sqrt(left))
    np.testing.assert_allclose(book["index_held"], -norm.cdf(-d1), atol=1e-3)


def test_a_put_held_to_expiry_is_guarded_and_the_guards_are_reported(small_study):
    def outcome(**hedge):
        study = small_study(contract__term=5, simulation__horizon=2, hedge__put__rolls_per_year=1, **hedge)
        plan = prepare([study])
        (result,) = simulate(plan, np.arange(200), Recording(ledger=200))
        return result.ledger, " ".join(diagnostic_warnings(plan, result.counts))

    ledger, warnings = outcome()
    assert "struck anew" in warnings
    ledger, warnings = outcome(hedge__put__restrike_below=0.0, hedge__option_limit=3.0)
    assert "struck anew" not in warnings
    assert "held back by hedge.option_limit" in warnings
    assert (np.abs(ledger["put_held"]) * ledger["index"] <= 3.000001 * ledger["benefit_base"]).all()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"hedge__put__tenor": 0.25}, "Raise hedge.put.tenor"),
        ({"hedge__bond__tenor": 1.0}, "Raise hedge.bond.tenor"),
        ({"experience__lapse__base": 0.12}, "set experience.lapse.level"),
        ({"experience__mass_lapse": {"share": 0.4, "at": 3.0}}, "after the horizon"),
    ],
)
def test_a_set_up_that_would_mislead_is_warned_of(small_study, changes, message):
    assert not prepare([small_study()]).warnings
    (warning,) = prepare([small_study(**changes)]).warnings
    assert message in warning


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"strategies": []}, "no strategy"),
        ({"simulation__horizon": 3}, "beyond the last contract date"),
        ({"strategies": entries(a={"type": "delta", "rebalances_per_year": 252})}, "steps_per_year = 252"),
        ({"strategies": entries(a={"type": "delta", "params": {"x": 1}})}, "Check its params"),
        ({"contract__term": 50, "hedge__rebalances_per_year": 2000}, "limit is 50,000"),
        (
            {"contract__term": 50, "hedge__rebalances_per_year": 900, "simulation__paths": 10**7},
            "Lower simulation",
        ),
        ({"contract__term": 90, "contract__events_per_year": 52, "valuation__moneyness_step": 0.002}, "GB"),
        ({"contract__policies": 2.5, "experience__sampling": True}, "whole lives"),
    ],
)
def test_what_cannot_run_is_refused_before_any_solve(small_study, changes, message):
    with pytest.raises(InputError, match=message):
        prepare([small_study(**changes)], mapper=lambda *work: pytest.fail("a surface was solved"))
