"""A user's rider in an in-force file: its own keys, defaults and state."""

import numpy as np
import polars as pl
import pytest
from pytest import approx

from backtest import load_study
from backtest.engine.opening import opening
from backtest.engine.plan import prepare
from backtest.inputs.book.loading import grouped
from backtest.inputs.policies import cohorts_of
from backtest.liability.contracts import Fund
from backtest.statutory.nested import NestedProjection
from backtest.statutory.scenarios import quarterly_states
from backtest.valuation.cohorts import cohort_valuations
from backtest.valuation.monte_carlo import monte_carlo
from market_data import InputError

RIDERS = """
from dataclasses import replace
from typing import ClassVar, Literal

import numpy as np

from backtest import Contract
from backtest.liability.contracts import Fund


class Capped(Contract):
    cap: float = 0.1

    def on_date(self, date, account, base):
        outcome = super().on_date(date, account, base)
        return replace(outcome, claim=date.last * np.clip(base - outcome.account, 0, self.cap * base))


class Many(Contract):
    ratchet: bool = True
    rider_fee: float = 0.02
    surrender_charges: tuple[float, ...] = (0.04, 0.02)
    fund: Fund = Fund(beta=0.5)
    wait: int = 2
    joint: bool = True
    tier: Literal["Gold", "Silver"] = "Silver"
    steps: tuple[float, ...] = (1.0,)
    table: dict = {}


class Counted(Contract):
    cap: bool = False


class Premium(Contract):
    state_key: ClassVar[str] = "premium"
    premium: float = 90.0

    def move_state(self, date, before, outcome):
        claim = np.maximum(before.rider_state - outcome.account, 0) if date.last else outcome.claim
        return replace(outcome, claim=claim, rider_state=before.rider_state)


class Growing(Premium):
    def move_state(self, date, before, outcome):
        return replace(outcome, rider_state=np.maximum(before.rider_state, 0.3 * before.benefit_base))


class Charged(Premium):
    def move_state(self, date, before, outcome):
        return replace(outcome, rider_state=before.rider_state, fee=0.01 * before.rider_state)
"""
STUDY = {
    "market": {
        "variance": {"initial": 0.04, "kappa": 1.0, "theta": 0.04, "sigma": 0.2},
        "rate": {"initial": 0.03, "kappa": 0.0, "theta": 0.03, "sigma": 0.0},
    },
    "lapse": {"model": "static", "base": 0.05},
    "strategies": [{"name": "none", "type": "unhedged"}],
    "simulation": {"paths": 2, "horizon": 0.25},
    "valuation": {"moneyness_step": 0.04, "variance_nodes": 8, "rate_nodes": 4},
}
POLICY = {"account": 95.0, "benefit_base": 100.0, "term": 3}
HEAD, ROW = "account,benefit_base,term,type", "95,100,3"


@pytest.fixture(scope="module")
def file(tmp_path_factory):
    file = tmp_path_factory.mktemp("riders") / "riders.py"
    file.write_text(RIDERS)
    return file


@pytest.fixture
def book(file, tmp_path):
    def make(rows, *names, **keys):
        if isinstance(rows, str):
            (text := tmp_path / "policies.csv").write_text(rows)
        table = text if isinstance(rows, str) else pl.DataFrame([POLICY | row for row in rows])
        return load_study(STUDY | {"book": {"file": table, "riders": [f"{file}:{n}" for n in names], **keys}})

    return make


def alone(kind, **keys):
    return load_study(STUDY | {"contract": POLICY | {"type": kind, **keys}})


def total(study):
    return sum(valuation.value(study.lapse) for valuation in cohort_valuations(study))


def test_a_book_of_two_caps_is_the_sum_of_the_two_contracts(file, book):
    low, high = (total(alone(f"{file}:Capped", cap=cap)) for cap in (0.05, 0.3))
    assert high > 3 * low
    rows = [{"type": "Capped", "cap": cap} for cap in (0.05, 0.3)]
    assert total(book(rows, "Capped")) == approx(low + high, abs=1e-9)
    for most in (1, 2):
        together = book(rows * 3, "Capped", max_cohorts=most, model_points=1)
        assert not grouped(together).exact
        assert total(together) == approx(3 * (low + high), abs=1e-6)


def test_a_blank_or_absent_column_is_the_riders_own_default(file, book):
    text = f"{HEAD},Ratchet,Wait,Joint,Tier,Steps,Cap (%)\n{ROW},many,,,,,,\n"
    text += f"{ROW},many,no,4,no,gold,1 2.5,0\n{ROW},capped,,,,,,30\n{ROW},gmab,,0,no,,,\n"
    study = book(text, "Many", "Capped")
    blank, filled, capped, built_in = (cohort.contract for cohort in cohorts_of(study))
    assert dict(blank) == dict(alone(f"{file}:Many").contract)
    keys = {"ratchet": False, "wait": 4, "joint": False, "tier": "Gold", "steps": (1.0, 2.5)}
    assert dict(filled) == dict(blank) | keys
    assert capped.cap == approx(0.3)
    assert (built_in.ratchet, built_in.rider_fee, built_in.fund) == (False, 0, Fund())
    assert not grouped(study).warnings


@pytest.mark.parametrize(
    ("column", "row", "riders", "message"),
    [
        ("cap", "gmab,0.05", ["Capped"], "is only for Capped"),
        ("cap", "capped,lots", ["Capped"], 'row 2, column "cap"'),
        ("caps", "capped,0.05", ["Capped"], 'Did you mean "cap"'),
        ("cap", "capped,0.05", ["Capped", "Counted"], "another type"),
        ("wait", "many,1.5", ["Many"], "not a whole number"),
        ("tier", "many,tin", ["Many"], "is not Gold or Silver"),
        ("table", "many,1", ["Many"], "no cell holds"),
        ("premium", "premium,600", ["Premium"], "over 5 times benefit_base"),
        ("death_base", "premium,100", ["Premium"], "Remove death_base"),
        ("premium", "growing,100", ["Growing"], "rises against the base"),
        ("premium", "charged,100", ["Charged"], "changes its fee"),
    ],
)
def test_what_a_rider_cannot_take_is_refused(book, column, row, riders, message):
    with pytest.raises(InputError, match=message):
        cohorts_of(book(f"{HEAD},{column}\n{ROW},{row}\n", *riders))


@pytest.mark.parametrize("account", [95.0, 0.0])
def test_a_state_that_guarantees_the_premium_is_a_gmab_on_it(file, account):
    mine = alone(f"{file}:Premium", account=account, premium=120.0)
    gmab = alone("gmab", account=account, benefit_base=120.0)
    expected, (valuation,) = total(gmab), cohort_valuations(mine)
    assert total(mine) == approx(expected, abs=0.01)
    assert opening(prepare([mine]))["dynamic"]["value"] == approx(expected, abs=0.01)
    found = monte_carlo(valuation.fitted, valuation.cohort, mine.lapse, valuation.position, 2000, greeks=())
    mean, error = found.bases["static"]["value"]
    assert mean == approx(expected, abs=0.01 + 4 * error)

    def reserves(study):
        plan = prepare([study])
        return NestedProjection(study, plan.cohorts).at(quarterly_states(plan, np.arange(2))[-1])

    assert reserves(mine) == approx(reserves(gmab))


@pytest.mark.parametrize(("most", "points"), [(4, 1), (2, 3), (2, 2)])
def test_a_state_comes_from_its_column_also_when_grouped(book, most, points):
    policies = [(120.0, 3), (None, 3), (120.0, 3), (100.0, 1)]
    rows = [{"type": "Premium", "premium": premium, "term": term} for premium, term in policies]
    study = book(rows, "Premium", max_cohorts=most, model_points=points)
    assert grouped(study).exact == (points != 2)
    gmabs = (alone("gmab", benefit_base=premium or 90.0, term=term) for premium, term in policies)
    assert total(study) == approx(sum(map(total, gmabs)), rel=0.002)
