"""Contracts as they are sold: the grid against reference figures, Monte Carlo and the engine."""

from dataclasses import replace

import numpy as np
import polars as pl
import pytest
from pytest import approx

from backtest import load_study
from backtest.inputs.policies import cohorts_of
from backtest.study.bundled import bundled_study
from backtest.valuation.cohorts import cohort_valuations
from backtest.valuation.greeks import read
from backtest.valuation.monte_carlo import monte_carlo
from backtest.valuation.surfaces import decision_rule
from market_data import InputError
from market_data.base.threads import single_threaded_blas

COARSE = {"moneyness_step": 0.025, "variance_nodes": 8, "rate_nodes": 6}
WITHDRAWING = {"type": "glwb", "withdrawal_rate": 0.12}
WINDOW = [{"moneyness": 0.6, "rate": 0.5}, {"moneyness": 1.1, "rate": 0.02}]
BONUS = [{"moneyness": 0.7, "factor": 0.0, "bonus": 0.04}, {"moneyness": 1.0}]
MAKEHAM = {"model": "makeham", "a": 0.0, "b": 3e-6, "c": 1.12}
RULES = {
    "simple roll-up": ({"type": "gmab", "rollup_type": "simple", "rollup_years": 3}, {}),
    "starts": (
        WITHDRAWING | {"starts": [{"deferral": 2, "share": 0.6}], "rollup_stops_at_withdrawal": True},
        {},
    ),
    "utilisation": (WITHDRAWING | {"utilisation": 0.7}, {}),
    "death base": (WITHDRAWING | {"death_base": 120.0}, {}),
    "death base, by worth": ({"type": "gmab", "death_base": 90.0}, {"model": "optimal", "base": 0.05}),
    "income": ({"type": "gmib", "income_rate": 0.13}, {}),
    "window": (
        {
            "type": "gmib",
            "income_rate": 0.11,
            "exercise_from": 2,
            "exercise_rates": WINDOW,
            "death_base": 100.0,
        },
        {},
    ),
    "renewal": ({"type": "gmab", "renewals": [2, 4]}, {}),
    "bonus": (
        {"type": "gmab", "surrender_charges": [0.05] * 3, "surrender_by_moneyness": BONUS},
        {"charge_slope": -30.0, "midpoint": 1.2, "in_the_money_rate": 0.06},
    ),
    "vm21": (WITHDRAWING | {"death_base": 130.0}, {"model": "vm21", "mortality": MAKEHAM}),
}


@pytest.fixture(autouse=True)
def _one_blas_thread():
    with single_threaded_blas():
        yield


def random_study(rule, **keys):
    draw = np.random.default_rng(list(RULES).index(rule))
    contract = {
        "account": draw.uniform(70, 120),
        "benefit_base": 100.0,
        "age": draw.uniform(76, 84),
        "term": 6,
        "events_per_year": int(draw.integers(1, 3)),
        "rollup": draw.uniform(0.01, 0.06),
        "ratchet": bool(draw.integers(2)),
        "rider_fee": draw.uniform(0.005, 0.02),
        "rider_fee_on": "benefit_base",
    }
    own, lapse = RULES[rule]
    changes = {"contract": contract | own, "valuation": COARSE, "simulation.horizon": 6}
    return load_study(
        bundled_study("glwb_curve"), changes | {f"lapse.{k}": v for k, v in lapse.items()} | keys
    )


@pytest.mark.parametrize(
    ("name", "static", "dynamic", "delta", "delta_error", "gimmel"),
    [("glwb_real", -3.136, 2.452, -0.1335, 1e-4, 0.00286), ("gmib", 10.586, 15.485, -0.0873, 2e-4, 0.00399)],
)
def test_the_reference_figures(name, static, dynamic, delta, delta_error, gimmel):
    study, values = load_study(bundled_study(name)), np.zeros((2, 3))
    for valuation in cohort_valuations(study):
        for row, basis in zip(values, ("static", "dynamic"), strict=True):
            series, at = valuation.series(valuation.plain_grid, study.lapse.on(basis)), valuation.position
            row += [read(series, replace(at, amounts=at.amounts.grown(move))) for move in (0.97, 1.0, 1.03)]
    assert values[0, 1] == approx(static, abs=3 * 0.011 + 0.01)
    assert values[1, 1] == approx(dynamic, abs=3 * 0.015 + 0.01)
    assert (values[1, 2] - values[1, 0]) / 6 == approx(delta, abs=3 * delta_error - 0.005 * delta)
    assert (values[1] - values[0]) @ [1, -2, 1] / 9 == approx(gimmel, abs=3e-5 + 0.01 * gimmel)


@pytest.mark.parametrize("rule", RULES)
def test_the_grid_agrees_with_monte_carlo(rule):
    study = random_study(rule)
    for valuation in cohort_valuations(study):
        at, grid, size = valuation.position, valuation.plain_grid, valuation.position.policies[0]
        remaining, series = (
            decision_rule(grid, valuation.cohort, study.lapse),
            valuation.series(grid, study.lapse),
        )
        found = monte_carlo(
            valuation.fitted,
            valuation.cohort,
            study.lapse,
            at,
            30_000,
            bases=["dynamic"],
            greeks=["delta"],
            remaining=remaining,
        ).bases["dynamic"]
        assert read(series, at) == approx(found["value"].value, abs=3.5 * found["value"].error + 0.01 * size)
        assert read(series, at, 1) == approx(
            found["delta"].value, abs=3.5 * found["delta"].error + 0.001 * size
        )


@pytest.mark.parametrize("rule", ["death base", "window", "renewal", "vm21"])
def test_the_full_hedge_is_fair_and_improves_as_steps_shorten(rule, simulated):
    keys = {
        "market.equity_premium": 0.0,
        "simulation.paths": 600,
        "strategies": [{"name": "full", "type": "augmented"}],
    }
    keys |= {"market.curve": None, "market.volatility": None}
    monthly, weekly = (
        simulated(random_study(rule, **keys, **{"hedge.rebalances_per_year": n}))["full"] for n in (12, 52)
    )
    assert abs(weekly["pnl"].mean()) < 0.015 + 3.5 * weekly["pnl"].std() / 600**0.5
    assert weekly["pnl"].std() < 0.7 * monthly["pnl"].std()
    assert weekly["unexplained"].std() < 0.7 * monthly["unexplained"].std()


def row_of(contract):
    """The contract as a row of an in-force file."""

    def cell(given):
        if not isinstance(given, tuple):
            return given
        return " ".join(
            ":".join(map(str, own.values())) if isinstance(own, dict) else str(own) for own in given
        )

    keys = contract.model_dump(exclude={"fund"}, exclude_defaults=True) | {"type": contract.type}
    return {key: cell(given) for key, given in keys.items()}


def as_book(rows, **keys):
    return {"contract": None, "book": {"file": pl.DataFrame(rows, strict=False), "check_policies": 0} | keys}


def total(study):
    return sum(valuation.value(study.lapse) for valuation in cohort_valuations(study))


@pytest.mark.parametrize("rule", ["starts", "death base", "window", "renewal", "simple roll-up"])
def test_a_row_of_a_book_is_its_contract_also_when_grouped(rule):
    study = random_study(rule)
    row, alone = row_of(study.contract), total(study)
    assert total(load_study(study, as_book([row]))) == approx(alone, abs=1e-9)
    grouped = load_study(study, as_book([row] * 4, max_cohorts=len(cohorts_of(study))))
    assert total(grouped) == approx(4 * alone, abs=0.02)


def test_age_bands_and_own_riders_in_a_book(tmp_path):
    study = load_study(
        bundled_study("glwb_real"), {"valuation": COARSE, "contract.term": 8, "contract.death_base": None}
    )
    row = row_of(study.contract)
    assert total(load_study(study, as_book([row]))) == approx(total(study), abs=1e-9)
    with pytest.raises(InputError, match="withdrawal_rates begin at 60"):
        cohorts_of(load_study(study, as_book([row, row | {"age": 50.0}])))
    (tmp_path / "own.py").write_text(
        "from backtest.liability.contracts import Contract\n"
        "class Mine(Contract):\n    def maturity_guarantee(self):\n        return 1.0\n"
    )
    row = {"account": 90, "benefit_base": 100, "term": 3, "age": 60}
    own, built_in = (
        total(load_study(study, as_book([row | {"type": kind}], riders=[f"{tmp_path / 'own.py'}:Mine"])))
        for kind in ("mine", "gmab")
    )
    assert own == approx(built_in)
