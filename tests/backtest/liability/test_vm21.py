"""Prescribed lapse rates, against a GAPV that is worked out here."""

import numpy as np
import pytest
from pytest import approx

from backtest import load_study
from backtest.inputs.policies import cohorts_of
from backtest.liability.projection import lapse_state
from backtest.study.bundled import bundled_study
from market_data import InputError
from market_data.pricing.fitted import FittedModel
from market_data.pricing.market import MarketState

pymort = pytest.importorskip("pymort")
pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning")

LATER = np.array([0.15, 0.10, 0.07, 0.045, 0.03, 0.02, 0.015, 0.01])
ACCOUNTS = np.geomspace(5, 400, 300)
V = 1.04 ** -np.arange(56)


def alive(female=False):
    """From age 65, a year at a time."""
    rates, scale = (
        pymort.MortXML.from_id(number + female).Tables[0].Values["vals"] for number in (2581, 2583)
    )
    dying = [rates[age] * (1 - scale.get(age, 0.0)) ** 5 for age in range(65, 120)]
    return np.append(1.0, np.cumprod(1 - np.array(dying)))


def table(in_the_money, rates=LATER):
    return rates[np.searchsorted([0.5, 0.75, 1, 1.25, 1.5, 1.75, 2], in_the_money)]


def rates(number=5, lapse=(), **contract):
    """On this anniversary of a policy issued at 60, for each of the accounts."""
    keys = {"account": 100.0, "benefit_base": 100.0, "age": 60, "term": 15} | contract
    model = {"model": "vm21", "base": 0.05, "ten_year_yield": 0.04} | dict(lapse)
    study = load_study(bundled_study("glwb"), {"contract": keys, "lapse": model})
    cohort, fitted, base = cohorts_of(study)[0], FittedModel(study.market.pricing), 100 + 0 * ACCOUNTS
    date, market = cohort.contract.dates()[number - 1], MarketState(5.0, base, 0 * base, 0 * base, base)
    outcome = cohort.on_date(
        date, cohort.amounts._replace(account=ACCOUNTS, benefit_base=base), market.rate, fitted
    )
    return study.lapse.annual_rate(lapse_state(cohort, date, outcome, base, market, fitted))


@pytest.mark.parametrize("female", [False, True])
def test_an_accumulation_benefit(female):
    gapv = 100 * 1.02**11 * alive(female)[10] * V[10]
    assert rates(type="gmab", rollup=0.02, lapse={"female_share": 1.0 * female}) == approx(
        table(1.5 * gapv / ACCOUNTS)
    )


def test_a_ratchet_lifts_the_base_to_an_account_that_stands_still():
    gapv = np.maximum(100, ACCOUNTS) * alive()[10] * V[10]
    assert rates(type="gmab", ratchet=True) == approx(table(1.5 * gapv / ACCOUNTS))


def test_a_death_benefit():
    gapv = 100 * -np.diff(alive())[:10] @ V[1:11]
    assert rates(type="gmdb") == approx(table(0.75 * gapv / ACCOUNTS))


@pytest.mark.parametrize(("kind", "term"), [("gmwb", 15), ("glwb", 55)])
def test_withdrawals_count_in_full_and_damp_the_rate(kind, term):
    gapv = 5 * (alive() * V)[: term - 4].sum()
    assert rates(type=kind, term=term, withdrawal_rate=0.05, utilisation=0.5) == approx(
        0.6 * table(gapv / ACCOUNTS)
    )


def test_a_waiting_period_holds_and_a_chosen_start_does_not():
    keys = {
        "type": "glwb",
        "term": 55,
        "withdrawal_rates": [{"age": 60, "rate": 0.04}, {"age": 70, "rate": 0.06}],
    }
    endowments = (alive() * V)[:51]
    assert rates(deferral=10, **keys) == approx(table(6 * endowments[6:].sum() / ACCOUNTS))
    assert rates(starts=[{"deferral": 10, "share": 1}], **keys) == approx(
        table(4 * endowments.sum() / ACCOUNTS)
    )


def test_an_income_benefit_is_exercised_when_its_window_opens():
    window = {"exercise_from": 10, "exercise_rates": [{"moneyness": 1.0, "rate": 0.1}]}
    assert rates(type="gmib", income_rate=0.06) == approx(table(6 * (alive() * V)[10:].sum() / ACCOUNTS))
    assert rates(type="gmib", income_rate=0.06, **window) == approx(
        table(6 * (alive() * V)[5:].sum() / ACCOUNTS)
    )


def test_with_both_benefits_the_lower_rate_holds():
    living, death = 1.5 * 100 * alive()[40] * V[40], 0.75 * 150 * -np.diff(alive())[:40] @ V[1:41]
    assert rates(type="gmab", term=45, death_base=150.0) == approx(table(max(living, death) / ACCOUNTS))


def test_the_phases_follow_the_charges():
    assert [rates(number, type="gmab")[-1] for number in (3, 4, 5)] == approx([0.04, 0.25, 0.15])
    assert [rates(number, type="gmab", surrender_charges=[0.02])[-1] for number in (1, 2)] == approx(
        [0.04, 0.25]
    )


def test_the_yield_comes_from_the_study_or_is_asked_for(tmp_path):
    keys = {"lapse.model": "vm21", "market.curve": {"tenors": [1], "zero_rates": [0.05]}}
    assert load_study(bundled_study("glwb"), keys).lapse.ten_year_yield == approx(
        2 * np.expm1(0.025), abs=1e-6
    )
    (tmp_path / "curve.csv").write_text("maturity,zero rate\n1,2\n")
    with pytest.raises(InputError, match="Give ten_year_yield"):
        load_study(bundled_study("glwb"), keys | {"market.curve": {"file": tmp_path / "curve.csv"}})
