"""Each lapse model, and each way in which experience departs from it, read from the ledger."""

from math import exp, log

import numpy as np
import pytest
from pytest import approx

LOGISTIC = {"model": "logistic", "base": 0.1, "floor": 0.02, "cap": 0.2, "slope": 3.0}
NOBODY_DIES = {"model": "makeham", "a": 0.0, "b": 0.0, "c": 1.0}
A_TENTH_DIE = NOBODY_DIES | {"a": -log(0.9)}


def rates(run):
    """The share of survivors that lapses on each contract date."""
    return run.lapses[..., 1:] / (run.in_force[..., :-1] - run.deaths[..., 1:])


def first_year(ledger, accounts, **keys):
    return rates(ledger([[100, account] for account in accounts], **keys))[:, 0]


def logistic(z):
    return 0.02 + 0.18 / (1 + np.exp(-z))


def test_static_rates_go_by_policy_year_with_a_shock_after_the_charges(ledger):
    lapse = {"base": [0.01, 0.02, 0.03, 0.04], "shock_lapse": 0.3, "level": 2.0, "last_date_rate": 0.07}
    run = ledger([100] * 7, lapse=lapse, contract__term=6, contract__surrender_charges=[0.0, 0.04, 0.0])
    assert rates(run) == approx([0.02, 0.04, 0.6, 0.08, 0.08, 0.07])


def test_the_logistic_model_reads_the_account_after_fees_the_rate_and_the_variance(ledger):
    lapse = LOGISTIC | {
        "rate_slope": 20.0,
        "rate_pivot": 0.03,
        "variance_slope": -5.0,
        "variance_pivot": 0.05,
    }
    run = ledger([100, 80], [0.02, 0.06], [0.04, 0.09], lapse=lapse, contract__rider_fee=0.05)
    assert rates(run) == approx([logistic(3 * log(0.76) + 20 * 0.03 - 5 * 0.04)])


def test_the_logistic_models_midpoint_charge_and_shock(ledger):
    lapse = LOGISTIC | {"midpoint": 1.25, "charge_slope": -10.0, "shock_lapse": 0.25}
    run = ledger([100, 150, 150], lapse=lapse, contract__surrender_charges=[0.06])
    assert rates(run) == approx([logistic(3 * log(1.2) - 0.6), logistic(3 * log(1.2)) + 0.25 - 0.1])


def test_on_a_curve_a_model_sees_the_mean_forward_rate_of_the_period_just_ended(ledger):
    lapse = LOGISTIC | {"slope": 0.0, "rate_slope": 20.0}
    keys = {"market__curve": {"tenors": [0.5, 1], "zero_rates": [0.02, 0.04]}, "contract__events_per_year": 2}
    run = ledger(rate=0.01, lapse=lapse, simulation={"paths": 1, "horizon": 1}, **keys)
    half_years = np.array([0.02, 0.06])
    assert rates(run)[rates(run) > 0] == approx(1 - (1 - logistic(20 * half_years)) ** 0.5)


@pytest.mark.parametrize(
    ("keys", "expected"),
    [
        ({"rationality": 0.25}, 0.1 + 0.25 * (logistic(3 * np.log([0.8, 1.5])) - 0.1)),
        ({"rationality": 0.0}, [0.1, 0.1]),
        ({"level": 7.0}, [7 * logistic(3 * log(0.8)), 1]),
        ({"steepness": 2.0}, logistic(6 * np.log([0.8, 1.5]))),
        ({"in_the_money_rate": 0.03}, [0.03, logistic(3 * log(1.5))]),
        ({"in_the_money_rate": 0.5}, logistic(3 * np.log([0.8, 1.5]))),
        ({"in_the_money_rate": 0.03, "rationality": 0.0}, [0.03, 0.1]),
    ],
)
def test_what_every_model_shares(ledger, keys, expected):
    assert first_year(ledger, [80, 150], lapse=LOGISTIC | keys) == approx(expected)


def test_the_academys_multiplier(ledger):
    lapse = {"model": "aaa", "base": 0.1}
    assert first_year(ledger, [50, 80, 120], lapse=lapse) == approx([0.05, 0.1 * (1 - 1.25 * 0.15), 0.1])
    lapse |= {"u": 1.2, "l": 0.3, "m": 2.0, "d": 1.0}
    assert first_year(ledger, [50, 80, 125], lapse=lapse) == approx([0.03, 0.05, 0.12])


def test_a_table_goes_by_band_and_phase(ledger):
    during, after, later = [0.01, 0.02, 0.03], [0.2, 0.3, 0.4], [0.05, 0.07, 0.11]
    lapse = {"model": "table", "base": 0.1, "bands": [0.8, 1.2], "later": later}
    lapse |= {"during_charges": during, "year_after_charges": after}
    paths, keys = [[100] + [account] * 4 for account in (79, 81, 121)], {"lapse": lapse, "contract__term": 5}
    run = ledger(paths, contract__surrender_charges=[0.05, 0.04], **keys)
    assert np.transpose(rates(run)) == approx(np.array([during, during, after, later]))
    assert np.transpose(rates(ledger(paths, **keys))) == approx(np.array([later] * 4))


def test_a_function_of_ones_own_is_given_years_since_issue_moneyness_variance_and_rate(ledger):
    def function(time, moneyness, variance, rate):
        return 0.01 * time + 0.1 * np.minimum(moneyness, 2) + variance / 2 + rate / 4

    lapse = {"model": "custom", "base": 0.1, "function": function}
    run = ledger([100, 80], [0.02, 0.06], [0.04, 0.09], lapse=lapse, contract__years_in_force=1)
    assert rates(run) == approx([0.02 + 0.08 + 0.045 + 0.015])


@pytest.mark.parametrize(("hurdle", "accounts"), [(0.0, [119, 125]), (0.05, [104, 110])])
def test_few_lapse_while_the_guarantee_is_worth_its_fees(ledger, put, hurdle, accounts):
    left = 0.98 * np.array(accounts)
    worth = put(0.98 * left, 100, 1) - 0.02 * left
    assert worth[0] > 100 * hurdle > worth[1]
    lapse = {"model": "option_value", "base": 0.1, "low": 0.02, "high": 0.3, "hurdle": hurdle}
    keys = {"contract__term": 2, "contract__rider_fee": 0.02, "valuation__moneyness_step": 0.03}
    assert first_year(ledger, accounts, lapse=lapse, **keys) == approx([0.02, 0.3])


def test_all_lapse_when_the_fees_to_come_exceed_the_guarantee_and_the_charge(ledger, put):
    left = 0.95 * np.array([130, 142])
    worth = put(0.95 * left, 100, 1) - 0.05 * left
    assert 0 > worth[0] > -0.04 * left[0] and worth[1] < -0.04 * left[1]
    keys = {"contract__term": 2, "contract__rider_fee": 0.05, "contract__surrender_charges": [0.04]}
    lapse = {"model": "optimal", "base": 0.1}
    assert first_year(ledger, [130, 142], lapse=lapse, valuation__moneyness_step=0.03, **keys) == approx(
        [0, 1]
    )


VM21 = {"model": "vm21", "base": 0.05, "ten_year_yield": 0.04, "mortality": NOBODY_DIES}
PRESCRIBED = np.array(
    [  # In-the-moneyness from and to, then the rates during charges, the year after and later, in percent.
        [20, 50, 4.0, 25.0, 15.0],
        [50, 75, 3.0, 18.0, 10.0],
        [75, 100, 2.5, 12.0, 7.0],
        [100, 125, 2.5, 8.0, 4.5],
        [125, 150, 2.5, 6.0, 3.0],
        [150, 175, 2.0, 5.0, 2.0],
        [175, 200, 2.0, 4.5, 1.5],
        [200, 400, 2.0, 4.0, 1.0],
    ]
)
IN_THE_MONEY = (PRESCRIBED[:, :2] * [1.001, 0.999]).ravel() / 100
"""Just inside both ends of every band."""
DURING, AFTER, LATER = np.repeat(PRESCRIBED[:, 2:], 2, axis=0).T / 100


@pytest.mark.parametrize(
    ("charges", "phases"),
    [([], [DURING, DURING, DURING, AFTER, LATER]), ([0.02], [DURING, AFTER, LATER, LATER, LATER])],
)
def test_every_entry_of_vm21s_table(ledger, charges, phases):
    gapv = 100 / 1.04 ** np.array([5, 4, 3, 2, 1])
    paths = [[100, *(1.5 * gapv / level)] for level in IN_THE_MONEY]
    run = ledger(paths, lapse=VM21, contract__term=6, contract__surrender_charges=charges)
    assert np.transpose(rates(run)) == approx(np.array(phases))


def in_a_later_year(ledger, accounts, **contract):
    """The annual rates on the next date of a policy that is five years into a term of eight."""
    keys = {"account": 100.0, "benefit_base": 100.0, "age": 60, "term": 8, "years_in_force": 5} | contract
    per_year, lapse = keys.get("events_per_year", 1), VM21 | {"mortality": A_TENTH_DIE}
    shares = first_year(
        ledger, accounts, per_year=per_year, contract=keys, lapse=lapse, mortality=NOBODY_DIES
    )
    return 1 - (1 - shares) ** per_year


P = 0.9 / 1.04
"""Survival for a year, discounted."""
DEATHS = 0.1 / 1.04 * np.array([1, P])
INCOME = sum(P**year for year in range(53))


@pytest.mark.parametrize(
    ("contract", "weighted_gapv", "multiplier"),
    [
        ({"type": "gmab", "rollup": 0.1}, 1.5 * 133.1 * P**2, 1),
        ({"type": "gmab", "renewals": [7]}, 1.5 * 100 * P, 1),
        ({"type": "gmab", "events_per_year": 2, "rollup": 0.1}, 1.5 * 133.1 * P**2.5, 1),
        ({"type": "gmdb", "rollup": 0.1}, 0.75 * DEATHS @ [110, 121], 1),
        ({"type": "gmwb", "withdrawal_rate": 0.1, "rollup": 0.1}, 10 + 11 * P + 12.1 * P**2, 0.6),
        ({"type": "gmwb", "withdrawal_rate": 0.1, "deferral": 6}, 10 * P + 10 * P**2, 1),
        ({"type": "gmwb", "withdrawal_rate": 0.1, "final_balance": 0.5}, 10 + 10 * P + 60 * P**2, 0.6),
        ({"type": "gmib", "income_rate": 0.1}, 10 * P**2 * INCOME, 1),
        (
            {"type": "gmwb", "withdrawal_rate": 0.01, "deferral": 7, "death_base": 300.0},
            225 * DEATHS.sum(),
            1,
        ),
    ],
)
def test_vm21s_in_the_moneyness_of_each_benefit(ledger, contract, weighted_gapv, multiplier):
    assert in_a_later_year(ledger, weighted_gapv / IN_THE_MONEY, **contract) == approx(multiplier * LATER)


def test_vm21_counts_the_next_ratchet_after_the_withdrawal(ledger):
    accounts = np.arange(100.5, 400)
    gapv = 40 + 0.4 * np.maximum(110, accounts - 40) * (P + 1.1 * P**2)
    found = in_a_later_year(ledger, accounts, type="gmwb", withdrawal_rate=0.4, rollup=0.1, ratchet=True)
    band = np.searchsorted(PRESCRIBED[:, 1], 100 * gapv / accounts)
    assert found == approx(0.6 * PRESCRIBED[band, 4] / 100)


def test_true_lapses_change_after_a_date_and_a_mass_lapse_takes_its_share_of_the_rest(ledger):
    experience = {"lapse": {"base": 0.2}, "lapse_change": {"factor": 0.5, "at": 2}}
    experience["mass_lapse"] = {"share": 0.4, "at": 1.5}
    run = ledger([100] * 6, lapse={"base": 0.1}, experience=experience, contract__term=5)
    assert rates(run) == approx([0.2, 0.2 + 0.8 * 0.4, 0.1, 0.1, 0])


@pytest.mark.parametrize(("at", "expected"), [(0, [0.7, 0, 0]), (1, [0.7, 0, 0]), (3, [0, 0, 0])])
def test_a_mass_lapse_comes_once_and_not_on_the_last_date(ledger, at, expected):
    assert rates(ledger([100] * 4, experience={"mass_lapse": {"share": 0.7, "at": at}})) == approx(expected)


def test_a_mass_lapse_spares_empty_accounts(ledger):
    keys = {"contract__rider_fee": 0.1, "contract__rider_fee_on": "benefit_base", "lapse": {"base": 0.1}}
    experience = {"mass_lapse": {"share": 0.4, "at": 1}, "shock": {"volatility": 0.0, "half_life": 1}}
    assert first_year(ledger, [5, 50], experience=experience, **keys) == approx([0, 0.46])


def test_a_true_rate_is_at_most_one(ledger):
    run = ledger([100, 100], lapse={"base": 0.4}, experience={"lapse_change": {"factor": 3.0}})
    assert run.in_force == approx([1, 0])


def test_the_multiplier_is_on_the_force_of_mortality(ledger):
    run = ledger([100, 100], mortality=A_TENTH_DIE, experience={"mortality_multiplier": 2.0})
    assert run.deaths[1] == approx(0.19)


def test_the_non_market_factor_is_lognormal_with_a_mean_of_one_and_its_half_life(ledger):
    experience = {"shock": {"volatility": 0.5, "half_life": 2.0}}
    keys = {"simulation": {"paths": 4000, "steps_per_year": 1}, "experience": experience}
    logs = np.log(rates(ledger(lapse={"base": 0.02}, contract__term=4, **keys))[:, :3] / 0.02)
    error = 3.5 * 0.5 / 4000**0.5
    assert logs.mean(axis=0) == approx([-0.125] * 3, abs=error)
    assert logs.std(axis=0) == approx([0.5] * 3, abs=error)
    assert np.corrcoef(logs.T)[0] == approx([1, exp(-log(2) / 2), 0.5], abs=2 * error)


def test_sampled_deaths_and_lapses_are_independent_binomials(ledger):
    keys = {"simulation": {"paths": 4000, "steps_per_year": 1, "horizon": 1}, "contract__policies": 200}
    run = ledger(lapse={"base": 0.3}, mortality=A_TENTH_DIE, experience={"sampling": True}, **keys)
    deaths, lapses = run.deaths[:, 1], run.lapses[:, 1]
    assert [deaths.mean(), lapses.mean()] == approx([20, 54], abs=0.35)
    assert np.cov(deaths, lapses) == approx(np.array([[18, -5.4], [-5.4, 54 * 0.73]]), rel=0.08, abs=1.5)


def test_vm21s_annuity_ends_at_age_120(ledger):
    accounts = 10 * P**2 * (1 + P + P**2) / IN_THE_MONEY
    assert in_a_later_year(ledger, accounts, type="gmib", income_rate=0.1, age=110) == approx(LATER)


def test_groups_of_policies_share_the_non_market_factor_that_one_alone_would_have(ledger):
    contract = {"type": "gmwb", "account": 100.0, "benefit_base": 100.0, "term": 4, "withdrawal_rate": 0.01}
    keys = {"lapse": {"base": 0.1}, "experience": {"shock": {"volatility": 0.5, "half_life": 1.0}}}
    split = contract | {"starts": [{"deferral": 1, "share": 0.5}]}
    whole, parts = (ledger([100] * 4, contract=each, **keys) for each in (contract, split))
    assert parts.lapses == approx(whole.lapses)
