"""Every kind of instrument: its price, its fairness, its ledger and its costs."""

import numpy as np
import pytest
from pytest import approx
from scipy.stats import ncx2, norm

from backtest.engine.plan import prepare
from market_data import Derivative, InputError
from market_data.instruments.lots import contract
from market_data.pricing.curves import ZeroCurve
from market_data.pricing.options import european
from strategies import Strategy


class Forward(Derivative):
    def price(self, market, strike):
        return market.index - strike * market.discount(market.years)


KINDS = {
    "put": {"moneyness": 0.9, "tenor": 0.75},
    "call": {"moneyness": 1.1, "tenor": 0.75},
    "future": {"tenor": 0.5},
    "total_return_swap": {"tenor": 0.5},
    "bond": {"tenor": 1.25},
    "swap": {"tenor": 1.5, "coupons_per_year": 2},
    "bond_future": {"tenor": 0.5},
    "variance_swap": {"tenor": 0.5},
    "vix_future": {"tenor": 0.5},
    "vix_option": {"tenor": 0.5, "moneyness": 1.2},
    "own": {"tenor": 0.5, "type": Forward},
}
HOLDS = {"roll": {"rolls_per_year": 4}, "expiry": {"hold": "expiry", "purchases_per_year": 4}}
NAMES = [f"{kind}-{hold}" for kind in KINDS for hold in HOLDS]
CURVE = {"tenors": [0.5, 5], "zero_rates": [0.01, 0.05]}
COST = 0.002


class Two(Strategy):
    """Holds two units, or buys two for each lot."""

    def __init__(self, name):
        self.instruments = (name,)

    def target(self, view):
        return {self.instruments[0]: 2.0}


def study_of(small_study, cost=0.0, **keys):
    instruments = {
        f"{kind}-{hold}": {"type": kind, "cost": cost} | terms | calendar
        for kind, terms in KINDS.items()
        for hold, calendar in HOLDS.items()
    }
    strategies = [{"name": name, "type": Two(name)} for name in NAMES]
    market = {"market__equity_premium": 0.0, "market__curve": CURVE, "hedge__rebalances_per_year": 12}
    return small_study(instruments=instruments, strategies=strategies, **market | keys)


@pytest.fixture(scope="module")
def plan(small_study):
    return prepare([study_of(small_study, simulation__paths=6000)])


@pytest.fixture(scope="module")
def totals(plan, simulated):
    return simulated(plan.cases[0].study, plan=plan)


@pytest.fixture(scope="module")
def ledgers(small_study, simulated):
    return simulated(study_of(small_study, COST, simulation__paths=4), ledger=4)


def aged(plan, kind):
    """A contract two months after its purchase, and both markets."""
    first, _, now = plan.source.walk(plan.times[:3], np.array([7]))
    terms = plan.instruments[f"{kind}-expiry"]
    lot = contract(f"{kind}-expiry", terms, plan.marks, first, plan.timeline.rolls(terms)[0])
    lot.move(first, now)
    return lot, first, now


def bond(plan, market, maturity):
    """By simulating r with Euler's scheme, and adding the curve's shift."""
    cir, steps = plan.marks.model.rate, 200
    draws, years = np.random.default_rng(1).standard_normal((steps, 2000)), (maturity - market.time) / steps
    rate, total = np.full(4000, market.rate[0]), 0.0
    for draw in np.hstack([draws, -draws]):
        later = np.abs(
            rate + cir.kappa * (cir.theta - rate) * years + cir.sigma * np.sqrt(rate * years) * draw
        )
        total, rate = total + (rate + later) / 2 * years, later
    return np.exp(-total - plan.booking.fit(plan.facts.schedule[0][1]).shift(market.time, maturity)).mean()


def vix(plan, market, expiry, payoff):
    heston, years = plan.marks.model.variance, expiry - market.time
    unit, share = heston.sigma**2 * heston.memory(years) / 4, heston.memory(30 / 365) * 365 / 30
    law = ncx2(
        4 * heston.kappa * heston.theta / heston.sigma**2,
        market.variance[0] * np.exp(-heston.kappa * years) / unit,
    )
    return law.expect(lambda x: payoff(100 * np.sqrt(heston.theta + share * (unit * x - heston.theta))))


@pytest.mark.parametrize("kind", KINDS)
def test_the_price_by_another_method(plan, kind):
    lot, first, now = aged(plan, kind)
    index, discount, found = now.index[0], bond(plan, now, lot.expiry), lot.exposure.value[0]
    model, years = plan.marks.model.starting_at(now.variance[0], now.rate[0]), lot.expiry - now.time
    if kind in ("put", "call"):
        exact = european(
            model,
            index,
            100 * KINDS[kind]["moneyness"],
            years,
            kind,
            0.0,
            plan.booking.fit(plan.facts.schedule[0][1]),
            now.time,
        )
        assert lot.exposure.rows[:5, 0] == approx(exact.rows[:5, 0], rel=0.01)
    elif kind == "future":
        assert lot.payout[0] / discount == approx(index / discount - 100 / bond(plan, first, 0.5), abs=2e-3)
    elif kind == "total_return_swap":
        assert found == approx((index - 100) - 100 * (now.money[0] - 1))
    elif kind == "bond":
        assert found == approx(discount, 1e-4)
    elif kind == "swap":
        then, bonds = ([bond(plan, market, date) for date in (0.5, 1.0, 1.5)] for market in (first, now))
        assert lot.strike[0] == approx(2 * (1 - then[-1]) / sum(then), abs=3e-5)
        assert found == approx(lot.strike[0] / 2 * sum(bonds) + bonds[-1] - now.money[0], abs=5e-5)
    elif kind == "bond_future":
        bonds = [bond(plan, now, date) for date in np.arange(1, 11, 0.5)]
        assert lot.notional(now)[0] == approx((0.03 * sum(bonds) + bonds[-1]) / discount, 1e-3)
    elif kind == "variance_swap":
        to_come = model.variance.expected(now.variance, years / 2)[0] * years
        assert found == approx(200 * discount * (np.log(index / 100) ** 2 + to_come - 0.02), abs=0.02)
    elif kind == "vix_future":
        assert lot.notional(now)[0] == approx(vix(plan, now, 0.5, lambda level: level), 1e-4)
    elif kind == "vix_option":
        strike = 1.2 * vix(plan, first, 0.5, lambda level: level)
        assert found == approx(discount * vix(plan, now, 0.5, lambda level: max(level - strike, 0)), 1e-3)
    else:
        duration = model.rate.bond_terms(years)[1]
        assert lot.exposure.rows[:4, 0] == approx(
            [index - 100 * discount, 1, 0, 100 * duration * discount], abs=5e-3
        )


@pytest.mark.parametrize("kind", KINDS)
def test_parallel_rho_is_the_slope_of_the_price(plan, kind):
    lot, _, now = aged(plan, kind)
    moved = now.on_curve(now.terms.curve.shifted(now.time, ZeroCurve.flat(1e-6)))
    slope = (lot.worth(now, moved) - lot.worth(now, now)) / 1e-6
    assert lot.exposure.parallel_rho == approx(slope, rel=2e-3, abs=1e-6)
    assert lot.exposure.key_rate_rho.sum(axis=0) == approx(slope, rel=2e-3, abs=1e-6)


@pytest.mark.parametrize("name", NAMES)
def test_it_earns_nothing_without_a_premium_and_its_greeks_explain_it(totals, name):
    gains = totals[name]["hedge_pnl"]
    assert abs(gains.mean()) < 3.5 * gains.std() / len(gains) ** 0.5
    missed = totals[name]["unexplained"] - totals["total_return_swap-roll"]["unexplained"]
    assert missed.std() <= 0.25 * gains.std()


@pytest.mark.parametrize("name", NAMES)
def test_the_ledger_finances_itself(ledgers, name):
    own = ledgers[name]
    flows = own["money"] * (own["income"] - own["benefits"] + own["costs"]) + own[f"{name}_proceeds"]
    flows -= own[f"{name}_traded"] * own[f"{name}_price"]
    assert np.diff(own["cash"] / own["money"]) == approx((flows / own["money"])[:, 1:], abs=1e-9)
    lots = [key[:-5] for key in own if key.startswith(f"{name}_lot") and key.endswith("_held")] or [name]
    assert sum(own[f"{lot}_held"] * own[f"{lot}_price"] for lot in lots) == approx(own["hedge_value"])
    assert not own[f"{name}_held"][:, -1].any()


def test_a_lot_keeps_its_terms_and_is_settled_without_cost(ledgers):
    own = ledgers["put-expiry"]
    assert own["put-expiry_held"][0, :13:3] == approx([2, 4, 6, 6, 6])
    assert own["put-expiry_lot2_strike"][:, 3:12] == approx(np.tile(0.9 * own["index"][:, [3]], 9))
    assert own["put-expiry_lot2_expiry"][0, 3:12] == approx(1.0)
    assert own["put-expiry_proceeds"][:, 9] == approx(2 * np.maximum(90 - own["index"][:, 9], 0))
    assert not own["costs"][:, [1, 2, 4, 5]].any()


def test_a_swap_pays_fixed_less_compounded_cash(ledgers):
    own = ledgers["swap-expiry"]
    coupon = own["swap-expiry_lot1_strike"][:, 0] / 2 - (own["money"][:, 6] - 1)
    assert own["swap-expiry_proceeds"][:, 6] == approx(2 * coupon)


@pytest.mark.parametrize("kind", KINDS)
def test_the_cost_is_in_the_markets_unit(plan, ledgers, kind):
    own, first = ledgers[f"{kind}-roll"], aged(plan, kind)[1]
    price, strike = own[f"{kind}-roll_price"][0, 0], own[f"{kind}-roll_strike"][0, 0]
    unit = {"bond": price, "bond_future": strike, "variance_swap": 2 * 100 * 0.2}.get(kind, 100.0)
    if kind in ("put", "call"):
        spreads, cash = np.linspace(0.05, 0.4, 3501), strike * bond(plan, first, 0.75)
        d = np.log(100 / cash) / spreads + spreads / 2
        prices = 100 * norm.cdf(d) - cash * norm.cdf(d - spreads) + (cash - 100) * (kind == "put")
        unit = np.interp(price, prices, 100 * norm.pdf(d) * 0.75**0.5)
    elif kind == "swap":
        unit = sum(bond(plan, first, date) for date in (0.5, 1.0, 1.5)) / 2
    elif kind == "total_return_swap":
        assert own["costs"][0, :2] == approx([0, -2 * COST * 100 / 12])
        return
    assert own["costs"][0, 0] == approx(-2 * COST * unit, 1e-3)


@pytest.mark.parametrize("name", ["index", "future", "bond", "put", "second_put", "variance_swap"])
def test_the_cost_of_a_standard_instrument(small_study, simulated, name):
    costs = {"index": 0.001, "future": 0.002, "bond": 0.003, "put": 0.004, "variance_swap": 0.005}
    study = small_study(
        hedge__costs=costs, strategies=[{"name": "two", "type": Two(name)}], simulation__paths=1
    )
    own = simulated(study, ledger=1)["two"]
    unit = {"future": 100.0, "variance_swap": 100 * 0.04}.get(name, own[f"{name}_price"][0, 0])
    assert own["costs"][0, 0] == approx(-2 * costs[name.removeprefix("second_")] * unit)


def test_margin_premiums_and_funding(small_study, simulated):
    class Three(Strategy):
        instruments = ("futures", "put", "index", "bond")

        def target(self, view):
            return {"futures": -1.0, "put": 1.0, "index": 5.0, "bond": 50.0}

    keys = {"instruments": {"futures": {"type": "future", "margin": 0.1}}, "simulation__paths": 5}
    study = small_study(strategies=[{"name": "all", "type": Three()}], hedge__funding_spread=0.02, **keys)
    own, totals = simulated(study, ledger=5)["all"], simulated(study)["all"]
    money = own["money"]
    assert own["variation_margin"] == approx(own["futures_proceeds"] / money)
    assert own["premiums"] == approx((own["put_proceeds"] - own["put_traded"] * own["put_price"]) / money)
    assert own["initial_margin"][:, :-1] == approx(0.1 * own["index"][:, :-1])
    need = own["initial_margin"] / money - (own["variation_margin"] + own["premiums"]).cumsum(axis=1)
    assert own["cash_need"] == approx(need * money)
    assert (totals["peak_cash_need"] >= need.max(axis=1) - 1e-9).all()
    early = need.argmax(axis=1) < 90
    assert early.any()
    assert totals["peak_cash_need"][early] == approx(need.max(axis=1)[early])
    assert own["costs"][:, 1:] == approx(-0.02 * np.diff(own["time"]) * need[:, :-1].clip(0))
    assert totals["funding"] == approx(totals["costs"])


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ({"type": "swpa"}, 'Did you mean "swap"'),
        ({"type": "swap", "tenor": 0.5}, "instruments.mine: tenor 0.5 ends before the next of 1 rolls"),
        ({"type": "put", "strike": 90}, "instruments.mine.strike is not a known key"),
        ({"type": "bond", "margin": 0.1}, "has no margin"),
        (
            {"type": "swap", "tenor": 30, "hold": "expiry", "purchases_per_year": 52},
            "lots at once, and the limit is 250",
        ),
        ({"type": Two}, "is not an instrument"),
    ],
)
def test_bad_instruments_are_refused(small_study, terms, message):
    with pytest.raises(InputError, match=message):
        prepare(
            [
                small_study(
                    instruments={"mine": terms},
                    strategies=[{"name": "a", "type": Two("mine")}],
                    contract__term=10,
                )
            ]
        )
