"""When a target becomes a trade, and what each built-in strategy holds against a closed-form liability."""

from math import exp, log

import numpy as np
import pytest
from pytest import approx

import backtest
from market_data import Derivative
from strategies import Strategy

FINE = {"valuation": {"moneyness_step": 0.01, "variance_nodes": 8, "rate_nodes": 6}}
TARGETS = [10, 11, 14, 8, 8.5, 20]


@pytest.mark.parametrize(
    ("rules", "expected"),
    [
        ({}, TARGETS),
        ({"hedge_ratio": 0.5}, [5, 5.5, 7, 4, 4.25, 10]),
        ({"band": 0.095}, [10, 10, 14, 8, 8, 20]),
        ({"speed": 0.5}, [10, 10.5, 12.25, 10.125, 9.3125, 14.65625]),
        ({"lag": 2}, [10, 10, 10, 11, 14, 8]),
        ({"rebalances_per_year": 4}, [10, 10, 10, 8, 8, 8]),
        ({"rebalances_per_year": 4, "lag": 1}, [10, 10, 10, 10, 8, 8]),
    ],
)
def test_rules_turn_targets_into_holdings(ledger, holding, rules, expected):
    run = ledger([100] * 7, per_year=12, strategies=holding({"index": TARGETS}, 12, **rules))
    assert run.index_held == approx([*expected, 0])


@pytest.mark.parametrize(
    ("rules", "expected"),
    [
        ({"rebalances_per_year": 1}, [10, 10, 10, 8, 8, 8]),
        ({"lag": 2}, [10, 10, 10, 8, 8, 8]),
        ({"speed": 0.5}, [10, 10.5, 12.25, 8, 8.25, 14.125]),
    ],
)
def test_a_roll_takes_every_holding_to_its_target_at_once(ledger, holding, rules, expected):
    strategies = holding({"index": TARGETS, "future": 1.0}, 12, **rules)
    assert ledger([100] * 7, per_year=12, strategies=strategies).index_held[:6] == approx(expected)


def test_an_unlock_resets_the_hedge_between_its_dates(ledger, holding):
    keys = {"lapse": {"base": 0.1}, "unlocks": [{"at": 0.15, "lapse": {"base": 0.2}}]}
    strategies = holding({"index": TARGETS}, 12, rebalances_per_year=1)
    assert ledger([100] * 5, per_year=12, strategies=strategies, **keys).index_held[:4] == approx(
        [10, 10, 14, 14]
    )


class Variance(Derivative):
    def price(self, market, strike):
        return 1000 * market.variance


@pytest.mark.parametrize(
    ("limit", "name", "one_unit"),
    [
        ("delta", "index", 80.0),
        ("dv01", "bond", 9.75 * exp(-0.05 * 9.75) / 10_000),
        # At a volatility of 30%, a point adds 2 x 0.3 x 0.01 to the variance.
        ("vega", "mine", 1000 * 0.006),
    ],
)
@pytest.mark.parametrize("missing", [3, -3])
def test_a_limit_in_money_brings_a_trade_only_once_it_is_passed(
    ledger, holding, limit, name, one_unit, missing
):
    instruments = {"mine": {"type": Variance, "rolls_per_year": 1}}
    for share, expected in ((1.01, 5), (0.99, 5 + missing)):
        rules = {"rebalances_per_year": 1, "hedge_ratio": 0.5, "limits": {limit: share * 3 * one_unit}}
        strategies = holding({name: [10, 10 + 2 * missing]}, 4, **rules)
        run = ledger(
            [100, 80, 80], 0.05, [0.04, 0.09, 0.09], 4, strategies=strategies, instruments=instruments
        )
        assert getattr(run, f"{name}_held")[1] == approx(expected)


def test_a_limit_is_on_the_net_of_all_instruments_and_each_path_has_its_own(ledger, holding):
    units = {"index": [0, 5, 5, 5], "future": [0, -3, -3, -3]}
    strategies = holding(units, 12, rebalances_per_year=1, limits={"delta": 200.0}, lag=1)
    run = ledger([[100] + [99] * 4, [100] + [101] * 4], per_year=12, strategies=strategies)
    assert run.index_held[:, :3] == approx(np.array([[0, 0, 0], [0, 0, 5]]))


@pytest.fixture(scope="module")
def opening(ledger):
    """What a strategy buys at first, against three policies with a guarantee of 110 in three years."""

    def run(kind, params=(), entry=(), **keys):
        strategy = {"name": "one", "type": kind, "params": dict(params)} | dict(entry)
        keys = {"contract__policies": 3, "contract__benefit_base": 110.0} | FINE | keys
        found = ledger(
            rate=0.03, strategies=[strategy], simulation={"paths": 1, "horizon": 1 / 12}, per_year=12, **keys
        )
        return {name[:-5]: column[0] for name, column in vars(found).items() if name.endswith("_held")}

    return run


@pytest.fixture(scope="module")
def known(put, greeks):
    """The Greeks of that liability, and of the usual instruments."""
    prices = {
        "liability": lambda s, v, r: 3 * put(s, 110, 3, v, r),
        "put": lambda s, v, r: put(s, 100, 1, v, r),
        "second_put": lambda s, v, r: put(s, 80, 2, v, r),
        "bond": lambda s, v, r: exp(-10 * r),
    }
    return [greeks(price, 100, 0.04, 0.03) for price in prices.values()]


def test_delta_then_rho_then_vega(opening, known):
    owed, put, _, bond = known
    assert opening("delta") == approx({"index": owed.delta}, 1e-3)
    assert opening("delta_rho") == approx({"index": owed.delta, "bond": owed.rho / bond.rho}, 1e-3)
    puts = owed.vega / put.vega
    full = {
        "put": puts,
        "index": owed.delta - puts * put.delta,
        "bond": (owed.rho - puts * put.rho) / bond.rho,
    }
    assert opening("augmented") == approx(full, 2e-3)


def test_the_bond_also_hedges_the_rho_of_futures(opening, known):
    owed, _, _, bond = known
    expected = {"future": owed.delta, "bond": (owed.rho - owed.delta * 25) / bond.rho}
    assert opening("delta_rho", {"equity": "future"}) == approx(expected, 1e-3)


def test_options_stop_at_a_multiple_of_the_bases_over_the_index(opening, known):
    owed, put, _, _ = known
    held = opening("augmented", hedge__option_limit=0.5)
    assert [held["put"], held["index"]] == approx([1.65, owed.delta - 1.65 * put.delta], 1e-3)


def test_greeks_on_another_basis_or_volatility(opening, known, put, greeks):
    keys = {"lapse": {"model": "aaa", "base": 0.2}}
    assert opening("delta", entry={"greeks": "no_lapse"}, **keys)["index"] == approx(known[0].delta, 1e-3)
    assert opening("delta", entry={"greeks": "static"}, **keys)["index"] == approx(
        0.64 * known[0].delta, 1e-3
    )
    delta = greeks(lambda s, v, r: 3 * put(s, 110, 3, v, r), 100, 0.09, 0.03).delta
    assert opening("delta", entry={"model": "black_scholes", "volatility": 0.3})["index"] == approx(
        delta, 1e-3
    )


def test_match_sizes_options_then_delta_then_rates_each_at_its_ratio(opening, known):
    owed, put, _, bond = known
    params = {"vega": "put", "delta": "future", "rho": "bond"}
    held = opening("match", params | {"vega_ratio": 0.5, "delta_ratio": 0.9, "rho_ratio": 0.7})
    puts = 0.5 * owed.vega / put.vega
    futures = 0.9 * owed.delta - puts * put.delta
    bonds = (0.7 * owed.rho - puts * put.rho - futures * 25) / bond.rho
    assert held == approx({"put": puts, "future": futures, "bond": bonds}, 3e-3)


def test_one_option_for_gamma(opening, known):
    owed, put, _, _ = known
    held = opening("match", {"gamma": "put", "gamma_ratio": 0.5})
    assert held == approx({"put": 0.5 * owed.gamma / put.gamma}, 2e-3)


@pytest.mark.parametrize(
    ("kind", "params"),
    [("match", {"vega": "second_put", "gamma": "put"}), ("gimmel_neutral", {"second": "second_put"})],
)
def test_two_options_match_vega_and_gamma(opening, known, kind, params):
    owed, put, second, _ = known
    units = np.linalg.solve([[put.vega, second.vega], [put.gamma, second.gamma]], [owed.vega, owed.gamma])
    held = opening(kind, params)
    assert [held["put"], held["second_put"]] == approx(units, 1e-2)


def test_vega_buckets_match_the_vega_at_each_tenor(opening, put, greeks):
    def vega(strike, years, volatility):
        return greeks(lambda s, v, r: put(s, strike, years, v, r), 100, volatility**2, 0.03).vega

    keys = {"market__volatility": {"tenors": [1, 2], "vols": [0.25, 0.22]}, "contract__term": 2}
    keys |= {
        "mortality": {"model": "makeham", "a": -log(0.7), "b": 0, "c": 1},
        "contract__death_benefit": True,
    }
    held = opening("match", {"vega_buckets": ["put", "second_put"], "vega_ratio": 0.8}, **keys)
    # Those who die in the first year have a one-year put, and the others a two-year one.
    first = 0.8 * 3 * 0.3 * vega(110, 1, 0.25) / vega(100, 1, 0.25)
    second = 0.8 * 3 * 0.7 * vega(110, 2, 0.22) / vega(80, 2, 0.22)
    assert held == approx({"put": first, "second_put": second}, 5e-3)


def test_key_rates_match_an_annuity_with_its_own_payments(opening):
    annuity = {"type": "gmwb", "account": 0.0, "benefit_base": 100.0, "term": 3, "withdrawal_rate": 0.1}
    keys = {"market__curve": {"tenors": [1, 3], "zero_rates": [0.02, 0.04]}, "contract": annuity}
    keys["instruments"] = {"short": {"type": "bond", "tenor": 1}, "long": {"type": "bond", "tenor": 3}}
    held = opening("match", {"key_rates": ["short", "long"]}, **keys)
    # Half of the second payment's duration of 2 falls on each tenor.
    expected = {"short": 10 + 10 * exp(-0.06) / exp(-0.02), "long": 10 + 10 * exp(-0.06) / (3 * exp(-0.12))}
    assert held == approx(expected, 1e-3)


def test_a_ladder_is_topped_up_and_never_sold_down(ledger, put, greeks):
    def vega(index, strike, years):
        return greeks(lambda s, v, r: put(s, strike, years, v, r), index, 0.04, 0).vega

    keys = {"instruments": {"ladder": {"type": "put", "tenor": 1.0, "hold": "expiry"}}}
    strategies = [{"name": "one", "type": "match", "params": {"vega": "ladder"}, "hedge_ratio": 0.5}]
    run = ledger([100, 80, 85, 85], per_year=4, strategies=strategies, **keys, **FINE)
    first = 0.5 * vega(100, 100, 3) / vega(100, 100, 1)
    second = (0.5 * vega(80, 100, 2.75) - first * vega(80, 100, 0.75)) / vega(80, 80, 1)
    assert run.ladder_traded[:2] == approx([first, second], 3e-3)
    keys["instruments"]["ladder"]["tenor"] = 2.0
    run = ledger([100, 100, 100], per_year=4, strategies=strategies, contract__term=1, **keys, **FINE)
    first = 0.5 * vega(100, 100, 1) / vega(100, 100, 2)
    assert 0.5 * vega(100, 100, 0.75) < first * vega(100, 100, 1.75)
    assert run.ladder_traded[:2] == approx([first, 0], 3e-3)


class Units(Strategy):
    instruments = ("index",)

    def __init__(self, units=-0.3):
        self.units = units

    def target(self, view):
        return {"index": self.units}


def test_the_optimiser_trains_on_scenarios_that_it_is_not_judged_on(study_on):
    above, below = np.linspace(105, 140, 300), np.linspace(60, 95, 300)
    keys = {"strategies": [{"name": "one", "type": Units}], "contract__term": 1}
    study = study_on([[100, end] for end in (*above, *below)], **keys)
    found = backtest.optimise(
        study, strategy="one", parameters=["params.units=-2:2"], report=False, workers=1
    )
    # Below the base one short unit is a perfect hedge. Above it, that unit is all of the risk.
    assert found.values["params.units"] == approx(-1, abs=0.01)
    assert found.fresh["optimised"]["std"] == approx(above.std(ddof=1), 0.01)
    assert found.fresh["one"]["std"] == approx(0.3 * above.std(ddof=1), 0.01)


class Root(Derivative):
    """With every Greek, and priced without a grid."""

    def __init__(self, power):
        self.power = power

    def price(self, market, strike):
        return (market.index / 100) ** -self.power * (market.variance / 0.04) ** (self.power / 3) * 10


@pytest.fixture(scope="module")
def seen(study_on, simulated, holding):
    """A strategy's holdings after a quarter of a Heston market, and the Greeks that it was shown."""

    def run(kind, params, **entry):
        views, names = [], ("put", "second_put", "third", "index", "bond")
        strategies = [{"name": "two", "type": kind, "params": params, **entry}]
        keys = {"market__variance": {"initial": 0.04, "kappa": 2.0, "theta": 0.09, "sigma": 0.4, "rho": -0.7}}
        keys["instruments"] = {
            name: {"type": Root, "params": {"power": n}} for n, name in enumerate(names[:3], 1)
        }
        keys["strategies"] = strategies + holding(dict.fromkeys(names, 0), views=views)
        keys["hedge__option_limit"] = 1000.0
        found = simulated(study_on([100, 90, 90], 0.03, [0.04, 0.05, 0.05], 4, **keys), ledger=1)["two"]
        return {name: found[f"{name}_held"][0, 1] for name in names}, views[1]

    return run


def test_minimum_variance_is_the_regression_on_the_next_steps_moves(seen):
    held, view = seen("minimum_variance", {"options": ["put", "second_put"], "ridge": 1e-14})
    normal, weights = np.polynomial.hermite_e.hermegauss(4)
    z1, z2 = (z.ravel() for z in np.meshgrid(normal, normal))
    spread = ((0.09 - 0.04 * exp(-0.25)) / 4) ** 0.5
    ds, dv = 90 * spread * z1, 0.4 * spread * (-0.7 * z1 + 0.51**0.5 * z2)
    gains = [
        each.vega * dv + each.gamma * ds**2 / 2 + each.vanna * ds * dv + each.vomma * dv**2 / 2
        for each in (view.instruments["put"], view.instruments["second_put"], view.liability)
    ]
    covariance = np.cov(gains, aweights=np.outer(weights, weights).ravel())
    assert [held["put"], held["second_put"]] == approx(np.linalg.solve(covariance[:2, :2], covariance[:2, 2]))


@pytest.mark.parametrize(
    ("kind", "params"),
    [
        ("gimmel_neutral", {"second": "second_put"}),
        ("match", {"vega": ["put", "third"], "gamma": "second_put"}),
    ],
)
def test_the_ridge_shrinks_a_fit_of_vega_and_a_twentieth_of_dollar_gamma(seen, kind, params):
    held, view = seen(kind, params | {"ridge": 0.1})
    names = ["put", "second_put", "third"][: 2 + (kind == "match")]
    *columns, owed = (
        np.r_[each.vega, each.gamma * 90**2 / 20]
        for each in (*map(view.instruments.get, names), view.liability)
    )
    products = np.inner(columns, columns)
    sizes = products.diagonal() if kind == "match" else np.full(2, products.trace() / 2)
    units = np.linalg.solve(products + 0.1 * np.diag(sizes), np.inner(columns, owed))
    assert [held[name] for name in names] == approx(units)


@pytest.mark.parametrize(("kind", "share"), [("delta", 1), ("delta_rho", 1), ("match", 0.6)])
def test_the_index_also_hedges_the_open_vega_that_moves_with_it(seen, kind, share):
    params = {"delta": "index", "vega": "put", "vega_ratio": 0.4} if kind == "match" else {}
    held, view = seen(kind, params | {"correlation": 0.5})
    delta = view.liability.delta - held["put"] * view.instruments["put"].delta
    assert held["index"] == approx(delta[0] + 0.5 * -0.7 * 0.4 * share * view.liability.vega[0] / 90)


def test_a_correction_is_amounts_times_states_in_units_with_the_risk_of_that_much_index(
    study_on, simulated, put, greeks
):
    amounts = {"delta": 0.3, "gamma": -0.2, "pnl": 0.7, "account": 0.11, "vega": 0.13, "rho": -0.17}
    states = {"": 1.0, "*in_the_money": 2.0, "*time": -3.0, "*at_the_money": 0.5, "*volatility": 1.5}
    states["*out_of_the_money"] = -0.8
    weights = {amount + state: a * b for amount, a in amounts.items() for state, b in states.items()}
    entry = {
        "name": "one",
        "type": "flexible",
        "params": {"instruments": ["put"]},
        "corrections": {"put": weights},
    }
    ends, variances = np.array([60, 92, 109, 150]), np.array([0.05, 0.2, 0.09, 0.05])
    paths, keys = [[100, end, end] for end in ends], {"hedge__put": {"tenor": 3, "restrike_below": 0}}
    keys |= {
        "strategies": [entry],
        "hedge__option_limit": 1000.0,
        "valuation": FINE["valuation"] | {"variance_nodes": 24},
    }
    run = simulated(study_on(paths, 0.03, [[0.04, v, v] for v in variances], 4, **keys), ledger=4)["one"]
    for path, (s, v) in enumerate(zip(ends, variances, strict=True)):
        owed = greeks(lambda s, v, r: put(s, 100, 2.75, v, r), s, v, 0.03)
        unit = greeks(lambda x, v, r, s=s: put(x, s, 3, v, r), s, v, 0.03)
        bound = (s + abs(owed.delta) * s) / 4
        pnl = np.clip(run["pnl"][path, 1] * exp(0.0075), -bound, bound)
        money = [owed.delta * s, owed.gamma * s**2, pnl, s, owed.vega / 5, owed.rho / 10]
        low, high = np.interp(s, [65, 100], [1, 0]), np.interp(s, [100, 135], [0, 1])
        levels = [
            1,
            low,
            1 - exp(-0.05),
            np.interp(s, [85, 100, 115], [0, 1, 0]),
            min(5 * v**0.5 - 1, 1),
            high,
        ]
        risk = np.linalg.norm([unit.delta * s, unit.vega / 5, unit.rho / 10])
        expected = np.dot(money, list(amounts.values())) * np.dot(levels, list(states.values())) / risk
        assert run["put_held"][path, 1] == approx(expected, 2e-3)


def test_a_black_scholes_hedger_sizes_its_puts_at_its_own_volatility(opening, put, greeks):
    owed = greeks(lambda s, v, r: 3 * put(s, 110, 3, v, r), 100, 0.09, 0.03)
    unit = greeks(lambda s, v, r: put(s, 100, 1, v, r), 100, 0.09, 0.03)
    held = opening("augmented", entry={"model": "black_scholes", "volatility": 0.3})
    assert held["put"] == approx(owed.vega / unit.vega, 2e-3)


@pytest.mark.parametrize(("ratio", "puts"), [(0.5, 0.825), (2.0, 1.65)])
def test_no_hedge_ratio_takes_options_past_their_limit(opening, ratio, puts):
    assert opening("augmented", entry={"hedge_ratio": ratio}, hedge__option_limit=0.5)["put"] == approx(puts)


def test_daily_trading_takes_every_date_of_a_market_that_has_about_as_many(ledger, holding):
    keys = {"simulation": {"paths": 1, "steps_per_year": 258, "horizon": 60 / 258}}
    strategies = holding({"index": np.arange(60)}, 258, rebalances_per_year=252)
    assert ledger(strategies=strategies, **keys).index_held[:60] == approx(np.arange(60))
