"""The nested reserve of each kind of contract, against the engine on the very same scenarios."""

from dataclasses import replace

import numpy as np
import pytest
from pytest import approx

from backtest.engine.opening import opening
from backtest.engine.plan import prepare
from backtest.statutory import scenarios
from backtest.statutory.nested import NestedProjection
from backtest.statutory.scenarios import quarterly_states
from backtest.study.bundled import bundled_study
from backtest.study.loading import load_study

SMALL = {
    "contract.term": 3,
    "contract.age": 70,
    "mortality": {"model": "makeham", "a": 0.05, "b": 2.7e-6, "c": 1.124},
    "strategies": [{"name": "none", "type": "unhedged"}],
    "simulation": {"paths": 100, "steps_per_year": 12},
    "hedge.rebalances_per_year": 12,
    "statutory.inner_paths": 100,
    "valuation": {"moneyness_step": 0.1, "variance_nodes": 6, "rate_nodes": 4},
}
RIDER = """
from backtest import Contract

class Geared(Contract):
    def maturity_guarantee(self):
        return 1.2
"""
BOOK = """type,account,benefit_base,term,years_in_force,age,rider_fee,withdrawal_rate,policies
gmab,50,100,1.5,1,60,0.01,,3
gmab,90,70,1.5,1,60,0.01,,1
gmab,8,1,4,0.25,60,0.1,,2
gmwb,30,100,3,1,70,0.01,0.2,1
"""
STARTS = [{"deferral": 0, "share": 0.5}, {"deferral": 1, "share": 0.3}]
KINDS = {
    "starts": {"contract.type": "gmwb", "contract.withdrawal_rate": 0.4, "contract.starts": STARTS},
    "death base": {
        "contract.death_base": 130.0,
        "contract.events_per_year": 1,
        "contract.rider_fee": 0.08,
        "lapse": {"model": "option_value", "base": 0.05, "low": 0.02, "high": 0.4},
    },
    "gmib": {
        "contract.type": "gmib",
        "contract.income_rate": 0.15,
        "contract.exercise_from": 1,
        "contract.exercise_rates": [{"moneyness": 0.5, "rate": 0.6}, {"moneyness": 1.2, "rate": 0.1}],
    },
    "renewals": {
        "contract.renewals": [1],
        "contract.fund": {"beta": 0.8, "tracking_error": 0.1},
        "contract.surrender_charges": [0.06, 0.04],
        "contract.surrender_by_moneyness": [{"moneyness": 0.8, "bonus": 0.1}, {"moneyness": 1.2}],
    },
    "own rider": {"contract.type": "rider.py:Geared"},
    "book": {"contract": None, "book": {"file": "book.csv", "events_per_year": 4}},
}


@pytest.fixture
def planned(tmp_path):
    (tmp_path / "rider.py").write_text(RIDER)
    (tmp_path / "book.csv").write_text(BOOK)
    (tmp_path / "study.toml").write_text(bundled_study("statutory").read_text())
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(tmp_path)
        yield lambda changes: prepare([load_study("study.toml", SMALL | changes)])


def nested(plan):
    return NestedProjection(plan.cases[0].study, plan.cohorts)


@pytest.mark.parametrize("kind", KINDS)
def test_the_opening_reserve_is_the_engines(kind, planned, simulated, monkeypatch):
    monkeypatch.setattr(scenarios, "FIRST_INNER_PATH", 0)
    plan = planned(KINDS[kind])
    amounts = opening(plan)
    deficiencies = simulated(plan.cases[0].study, plan=plan)["none"]["greatest_deficiency_unhedged"]
    reserves = np.maximum(deficiencies, amounts["cash_surrender_value"] - amounts["account"])
    found = nested(plan).at(quarterly_states(plan, np.arange(1))[0])
    assert found[0, 0] == approx(np.sort(reserves)[70:].mean())


def test_the_states_are_the_runs_and_take_the_lapses_booked_on_their_dates(planned, simulated):
    experience = {"shock": {"volatility": 0.3, "half_life": 1.0}, "mortality_multiplier": 2.0}
    experience["lapse"] = {"level": 0.5}
    unlocks = [{"at": 1, "lapse": {"level": 4.0}}]
    plan = planned(KINDS["starts"] | {"unlocks": unlocks, "experience": experience, "simulation.paths": 3})
    ledger = simulated(plan.cases[0].study, ledger=3, plan=plan)["none"]
    states = quarterly_states(plan, np.array([0, 2]))
    for column, amount in (("account", 0), ("benefit_base", 1)):
        totals = [
            sum((held.amounts[amount] * held.in_force)[0] for held in at.policies.values()) + np.zeros(2)
            for at in states
        ]
        assert np.transpose(totals) == approx(ledger[column][::2, ::3])
    assert [state.lapse.level for state in states] == [1] * 4 + [4] * 9
    # Lapses release the reserve, and the study's own `[lapse]` has no more say.
    unlocked = nested(plan).at(states[4])[0]
    assert (unlocked < nested(plan).at(replace(states[4], lapse=states[3].lapse))[0]).all()
    from_the_start = load_study("study.toml", SMALL | KINDS["starts"] | {"lapse.level": 4.0})
    booked = replace(states[4], lapse=from_the_start.lapse.on("dynamic"))
    assert unlocked == approx(NestedProjection(from_the_start, plan.cohorts).at(booked)[0])
