"""A three-year GMAB under Black and Scholes, whose benefit is a put and whose fees are on the account."""

import numpy as np
import pytest
from pytest import approx

import backtest

RATE, FEE, ACCOUNT_FEE, LAPSE = 0.03, 0.03, 0.02, 0.1
KEPT = np.exp(-ACCOUNT_FEE) * (1 - FEE)
TERMS = {
    "contract__rider_fee": FEE,
    "contract__account_fee": ACCOUNT_FEE,
    "contract__surrender_charges": [0.05, 0.05],
    "lapse": {"base": LAPSE},
    "valuation__moneyness_step": 0.01,
}
GRID = 0.003
"""Per 100 of the base."""


@pytest.fixture(scope="module")
def parts(put):
    """Per policy: the values of the benefit, the rider fees and the account fees."""

    def value(spread, time=0.0, account=100.0, lapse=LAPSE, fee=FEE, variance=0.04, rate=RATE):
        years = np.arange(int(time) + 1, 4)
        kept, passed = np.exp(-ACCOUNT_FEE) * (1 - fee), np.arange(len(years))
        # The account earns the risk-free rate, so only the spread discounts a share of it.
        weights = (1 - lapse) ** passed * np.exp(-spread * (years - time))
        accounts = account * weights @ kept**passed
        benefit = weights[-1] * put(account * kept ** len(years), 100.0, 3 - time, variance, rate)
        return benefit, fee * np.exp(-ACCOUNT_FEE) * accounts, -np.expm1(-ACCOUNT_FEE) * accounts

    return value


def test_a_new_contracts_fee_is_solved_and_then_locked(study_on, parts):
    study = study_on(rate=RATE, gaap={"own_credit": 0.04, "own_credit_at_issue": 0.01}, **TERMS)
    benefit, fees, _ = parts(0.01)
    found = backtest.value(study, time=1.5, index=70).gaap
    assert 1 < found.attributed_fee == approx(benefit / fees, rel=2e-4)
    for spread, value in ((0.04, found.value), (0.01, found.value_at_issue_credit)):
        later, later_fees, _ = parts(spread, 1.5, 70.0)
        assert value == approx(later - benefit / fees * later_fees, abs=GRID)
    assert found.loss_at_issue == 0


@pytest.mark.parametrize("fee", [0.005, 0.0])
def test_what_all_fees_cannot_cover_is_a_loss_at_issue(study_on, parts, fee):
    keys = TERMS | {"contract__rider_fee": fee, "gaap": {"own_credit": 0.01}}
    study = study_on(np.full(4, 100.0), rate=RATE, per_year=12, **keys)
    benefit, fees, account_fees = parts(0.01, fee=fee)
    loss = benefit - (fees + account_fees) * (fee > 0)
    valuation, run = backtest.value(study), backtest.run(study, report=False)
    assert valuation.gaap.attributed_fee == approx(1 + account_fees / fees if fee else 0, rel=1e-4)
    assert [valuation.gaap.value, valuation.gaap.loss_at_issue] == approx([loss, loss], abs=GRID)
    issue = run.table("gaap").filter(quarter=0).select("opening", "issuances", "closing", "net_income")
    assert issue.row(0) == approx((0, loss, loss, -loss), abs=GRID)
    for warnings in (valuation.warnings, run.manifest["warnings"]):
        assert f"the rest, {loss:.2f}, is a loss at issue" in " ".join(warnings)


def test_a_years_roll_forward(study_on, parts):
    """The index falls in the second quarter, lapses are twice those assumed, and an unlock ends the year."""
    index = np.where(np.arange(13) < 5, 100.0, 80.0)
    keys = {"experience": {"lapse": {"base": 2 * LAPSE}}, "unlocks": [{"at": 1, "lapse": {"base": 0.02}}]}
    keys |= {"gaap": {"own_credit": 0.04, "own_credit_at_issue": 0.01}}
    run = backtest.run(study_on(index, rate=RATE, per_year=12, **TERMS, **keys), report=False)
    found = {column.name: column.to_numpy() for column in run.table("gaap")}
    multiple = parts(0.01)[0] / parts(0.01)[1]

    def value(spread, *state, **changes):
        benefit, fees, _ = parts(spread, *state, **changes)
        return benefit - multiple * fees

    def balances(spread):
        within = [value(spread, quarter / 4, index[3 * quarter]) for quarter in range(4)]
        return np.array([*within, (1 - 2 * LAPSE) * value(spread, 1.0, 80 * KEPT, 0.02)])

    today, at_issue = balances(0.04), balances(0.01)
    fee, staying = 80 * np.exp(-ACCOUNT_FEE) * FEE, value(0.01, 1.0, 80 * KEPT)
    last = np.arange(5) == 4
    cash = (fee + 2 * LAPSE * 0.05 * 80 * KEPT) * last
    earned = np.append(0, at_issue[:-1]) * np.expm1(RATE / 4)
    expected = {
        "opening": np.append(0, today[:-1]),
        "closing": today,
        "attributed_fees": multiple * fee * last,
        "actual_behaviour": -LAPSE * staying * last,
        "expected_behaviour": (at_issue[-1] - (1 - 2 * LAPSE) * staying) * last,
        "own_credit": np.diff(today - at_issue, prepend=0),
        "other_comprehensive_income": -np.diff(today - at_issue, prepend=0),
        "accumulated_oci": at_issue - today,
        "other_income": cash - multiple * fee * last,
        "investment_income": earned,
        "net_income": cash + earned - np.diff(at_issue, prepend=0),
        "net_amount_at_risk": [0, 0, 20, 20, (1 - 2 * LAPSE) * (100 - 80 * KEPT)],
        "average_age": 60 + np.arange(5) / 4,
    }
    expected |= dict.fromkeys(("issuances", "benefits_paid", "interest_rates", "equity_volatility"), 0)
    for name, amounts in expected.items():
        assert found[name] == approx(amounts, abs=GRID), name
    # In the third quarter the index stands still. The spread accrues on the balance as it moves.
    interest = at_issue[2] * np.expm1(RATE / 4) + 0.01 / 4 * at_issue[2:4].mean()
    assert found["interest"][3] == approx(interest, abs=GRID / 10)
    assert found["equity_markets"][3] == approx(at_issue[3] - at_issue[2] - interest, abs=GRID)
    assert np.abs(found["unexplained"]).max() < GRID


@pytest.mark.parametrize(
    ("line", "key", "level"), [("interest_rates", "rate", 0.01), ("equity_volatility", "variance", 0.09)]
)
def test_a_move_is_revalued_in_its_own_line(study_on, parts, line, key, level):
    market = {"rate": RATE, "variance": 0.04}
    market[key] = [market[key]] * 3 + [level]
    index = 100 * np.exp(RATE * np.arange(4) / 12)
    study = study_on(
        index,
        per_year=12,
        gaap={"own_credit": 0.01, "attributed_fee": 0.8},
        **market,
        **TERMS | {"valuation": {}},
    )
    found = backtest.run(study, report=False).table("gaap").row(1, named=True)
    moved, still = (parts(0.01, 0.25, index[-1], **changes)[0] for changes in ({key: level}, {}))
    assert found[line] == approx(moved - still, abs=GRID)


def test_a_strategy_may_hedge_the_benefits_delta(ledger, parts):
    entry = {"name": "one", "type": "delta", "liability": "gaap"}
    gaap = {"own_credit": 0.1, "own_credit_at_issue": 0.01, "attributed_fee": 0.5}
    found = ledger([100.0, 80.0, 80.0], rate=RATE, strategies=[entry], gaap=gaap, **TERMS)
    for time, account, per_point in ((0, 100.0, 1.0), (1, 80 * KEPT, (1 - LAPSE) * KEPT)):
        low, high = (np.dot(parts(0.01, time, account + move), [1, -0.5, 0]) for move in (-0.01, 0.01))
        assert found.index_held[time] == approx(per_point * (high - low) / 0.02, rel=1e-3)
