import numpy as np
import pytest
from pytest import approx

import backtest
from backtest.engine.plan import prepare
from backtest.stress_testing.solvency import lapse_risk
from backtest.valuation.cohorts import cohort_valuations
from market_data import InputError
from results.display.answer import answer

FULL = [{"name": "full", "type": "augmented"}]
B = {"level": 0.4, "in_the_money_rate": 0.01}


@pytest.fixture
def study(small_study):
    def make(**keys):
        usual = {
            "market__equity_premium": 0.0,
            "contract__term": 6,
            "simulation__horizon": 4,
            "strategies": FULL,
        }
        return small_study(**usual | {"simulation__paths": 1500, "hedge__rebalances_per_year": 26} | keys)

    return make


def opening_gap(study):
    (valuation,) = cohort_valuations(study)
    return valuation.value(study.lapse) - valuation.value(study.experience.lapse)


def error(results):
    return results.std() / len(results) ** 0.5


def test_an_unlock_realises_the_gap_between_the_opening_liabilities(study, simulated):
    unlocked = study(experience={"lapse": B}, unlocks=[{"at": 3, "lapse": B}])
    found, plain = simulated(unlocked)["full"], simulated(study())["full"]
    assert opening_gap(unlocked) < -20 * error(found["pnl"])
    assert found["pnl"].mean() == approx(opening_gap(unlocked), abs=3 * error(found["pnl"]) + 0.01)
    assert found["lapse_unlock"].mean() < 0
    assert found["unexplained"].std() < 1.2 * plain["unexplained"].std()
    assert not found["unlock_at_horizon"].any()


def test_policyholders_and_the_hedge_follow_what_is_booked(study, simulated):
    few = {"simulation__paths": 3, "simulation__horizon": 1}
    ledger = simulated(study(unlocks=[{"at": 0.5, "lapse": B}], **few), ledger=3)["full"]
    assert not ledger["lapse_assumption"].any()
    assert list(ledger["time"][0][ledger["lapse_unlock"][0] != 0]) == approx([0.5])
    after = simulated(study(lapse=dict(study().lapse) | B, **few), ledger=3)["full"]
    for name in ("liability", "index_held"):
        ours, theirs = (own[name][:, -3] / own["in_force"][:, -3] for own in (ledger, after))
        assert ours == approx(theirs)


@pytest.mark.parametrize("experience", [{"lapse": {"level": 0.4}}, {"lapse_change": {"factor": 0.4}}])
def test_a_wrong_assumption_is_priced_at_the_horizon(study, experience, tmp_path):
    run = backtest.run(study(experience=experience, simulation__horizon=1), tmp_path, report=False)
    whole = (run.paths()["pnl"] + run.paths()["unlock_at_horizon"]).to_numpy()
    assert whole.mean() == approx(
        opening_gap(study(experience={"lapse": {"level": 0.4}})), abs=3 * error(whole) + 0.01
    )
    assert any("still wrong at the horizon" in sentence for sentence in answer(run.summary))


def test_unlocks_out_of_time_are_refused(study):
    with pytest.raises(InputError, match="after the horizon"):
        prepare([study(unlocks=[{"at": 5, "lapse": B}])])
    with pytest.raises(InputError, match="unlocks must rise"):
        study(unlocks=[{"at": 2, "lapse": B}, {"at": 1, "lapse": B}])


def test_solvency_shocks_apply_only_where_they_hurt(study):
    def valued(account, level):
        own = study(contract__account=account, lapse={"base": 0.5 * level}, contract__events_per_year=1)
        return cohort_valuations(own)[0].value(own.lapse), own

    for account, largest in ((60.0, "down"), (250.0, "mass")):
        (before, own), (up, _), (down, _) = (valued(account, level) for level in (1.0, 1.5, 0.6))
        charge = own.contract.surrender_charge(0) * account
        found = lapse_risk(own, map)
        assert list(found["losses"].values()) == approx(
            np.maximum([up - before, down - before, -0.4 * (before + charge)], 0)
        )
        assert found["largest"] == largest
