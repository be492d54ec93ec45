"""Replays on a surface of implied volatilities."""

from dataclasses import replace

import numpy as np
import polars as pl
import pytest
from pytest import approx
from scipy.stats import norm

import backtest
from backtest.engine.plan import prepare
from backtest.inputs.paths import path_source
from backtest.study.bundled import bundled_study
from market_data.pricing.options import european
from results.display.answer import answer

COARSE = {"moneyness_step": 0.02, "variance_nodes": 12, "rate_nodes": 4}
ROUGH = {"moneyness_step": 0.04, "variance_nodes": 8, "rate_nodes": 4}
MODEL = backtest.load_study(bundled_study("gmab")).market.pricing
YIELD = 0.02
DAYS = np.busday_offset("2001-01-10", np.arange(46))
MOVES = np.random.default_rng(3).standard_normal((2, len(DAYS))).cumsum(axis=1)
VARIANCE = 0.04 * np.exp(0.06 * MOVES[1])
FILES = {
    "equity": pl.DataFrame({"Date": DAYS, "Close": 1000 * np.exp(0.01 * MOVES[0])}),
    "rate": pl.DataFrame({"Date": DAYS, "3 Mo": 3.0}),
    "dividend_yield": YIELD,
}
OPTIONS = {
    "put": {"type": "put", "tenor": 0.7, "moneyness": 0.93, "rolls_per_year": 12},
    "call": {"type": "call", "tenor": 0.5, "moneyness": 1.03, "rolls_per_year": 12, "restrike_below": 0.9},
    "ladder": {"type": "put", "tenor": 0.125, "purchases_per_year": 24, "hold": "expiry"},
    "swap": {"type": "variance_swap"},
    "vix_future": {"type": "vix_future", "tenor": 1 / 12},
    "vix_option": {"type": "vix_option"},
}


def black(spot, strike, bond, years, volatility, sign=-1):
    """A put, or with a sign of 1 a call. `spot` is net of the dividends up to expiry."""
    deviation = volatility * np.sqrt(years)
    d1 = np.log(spot / (strike * bond)) / deviation + deviation / 2
    return sign * (spot * norm.cdf(sign * d1) - strike * bond * norm.cdf(sign * (d1 - deviation)))


def hedges(instruments):
    matched = [
        {"name": name, "type": "match", "params": {"delta": "index", "rho": "bond", "vega": name}}
        for name in instruments
    ]
    return {"instruments": instruments, "strategies": [{"name": "delta-rho", "type": "delta_rho"}, *matched]}


def study(surface, instruments=OPTIONS, history=(), **changes):
    keys = {"contract.term": 2, "valuation": COARSE, "hedge.rebalances_per_year": 252, **hedges(instruments)}
    keys["market.history"] = FILES | {"surface": surface} | dict(history)
    return backtest.load_study(
        bundled_study("gmab"), keys | {k.replace("__", "."): v for k, v in changes.items()}
    )


def table(volatility, terms=(30, 91, 182, 365), strikes=(0.7, 0.8, 0.9, 1.0, 1.1, 1.2)):
    rows = [(day, term, strike) for day in range(len(DAYS)) for term in terms for strike in strikes]
    day, term, strike = map(np.array, zip(*rows, strict=True))
    return pl.DataFrame(
        {"date": DAYS[day], "days": term, "moneyness": strike, "iv": volatility(day, term, strike)}
    )


SKEWED = table(lambda day, term, strike: np.sqrt(VARIANCE[day]) + (0.5 + 0.02 * MOVES[0, day]) * (1 - strike))


@pytest.fixture(scope="module")
def models_own():
    """The model's prices of puts on the price index, as volatilities."""
    rate, rows = path_source(study(SKEWED), 1.0).facts.start[1], []
    for day, variance in zip(DAYS.tolist(), VARIANCE, strict=True):
        for term in (7, 14, 30, 60, 91, 121, 182, 270):
            years = term / 365
            level, duration = MODEL.rate.bond_terms(years)
            bond, strikes = (
                np.exp(level - duration * rate),
                np.exp(0.2 * np.sqrt(years) * np.arange(-4, 2.1, 0.5)),
            )
            puts = european(
                MODEL.starting_at(variance, rate), 1.0, strikes, years, dividend_yield=YIELD
            ).value
            low, high = np.full((2, len(strikes)), [[0.02], [1.0]])
            for _ in range(30):
                middle = (low + high) / 2
                above = black(np.exp(-YIELD * years), strikes, bond, years, middle) > puts
                low, high = np.where(above, low, middle), np.where(above, middle, high)
            rows += [(day, term, *quote) for quote in zip(strikes, low, strict=True)]
    return pl.DataFrame(rows, ["date", "days", "moneyness", "iv"], orient="row")


def test_on_the_models_own_surface_the_model_misses_nothing(models_own, simulated):
    on_surface = study(models_own)
    ledgers = simulated(on_surface, ledger=1)
    assert ledgers["put"]["variance"][0] == approx(VARIANCE, rel=1e-3)
    for name in OPTIONS:
        lines = ledgers[name]
        assert 0 < lines["skew_basis"].std() < 0.05 * lines["hedge_from_vega"].std(), name


def test_skew_basis_is_all_that_quotes_change(simulated):
    replay = study(SKEWED, valuation=ROUGH, market__jumps={"rate": 0.3, "mean": -0.1, "volatility": 0.05})
    plan = prepare([replay])
    unquoted = replace(plan.source, record=replace(plan.source.record, surface=None))
    quoted, modelled = (simulated(replay, 1, each) for each in (plan, replace(plan, source=unquoted)))
    for name in ("put", "call", "ladder"):
        assert quoted[name]["skew_basis"].std() > 0.01
        assert quoted[name]["pnl"] - modelled[name]["pnl"] == approx(quoted[name]["skew_basis"], abs=1e-9)
        assert quoted[name]["unexplained"] == approx(modelled[name]["unexplained"], abs=1e-9)
    # These are struck at other levels on the surface, and so are not quite the same contracts.
    for name in ("swap", "vix_future", "vix_option"):
        assert quoted[name]["unexplained"].std() < 0.2 * quoted[name]["skew_basis"].std(), name


def test_a_rolling_window_trades_at_its_own_days_quotes_and_pays_its_cost_in_volatility(simulated):
    years, quotes = 182 / 365, SKEWED.filter(days=182, moneyness=0.9)
    put = {"type": "put", "tenor": years, "moneyness": 0.9 * np.exp(YIELD * years), "cost": 0.001}
    rolling = study(SKEWED, {"put": put}, {"mode": "rolling"}, simulation__horizon=1 / 12)
    opening = {key: column[:, 0] for key, column in simulated(rolling, ledger=2)["put"].items()}
    quote = quotes.filter(pl.col("date").is_in(opening["date"].tolist()))["iv"].to_numpy()
    level, duration = MODEL.rate.bond_terms(years)
    terms = (100.0, 100 * put["moneyness"], np.exp(level - duration * opening["rate"]), years)
    assert quote[0] != approx(quote[1])
    assert opening["put_price"] == approx(black(*terms, quote))
    spread = (black(*terms, quote + 0.001) - black(*terms, quote - 0.001)) / 2
    assert -opening["costs"] == approx(opening["put_held"] * spread, rel=1e-3)


def test_variance_swaps_and_the_vix_are_struck_and_settled_on_the_surface(simulated):
    flat = table(lambda day, term, strike: 0.25 + 0.002 * day)
    ledgers = simulated(study(flat, {name: OPTIONS[name] for name in ("swap", "vix_future")}), ledger=1)
    swap, future = ({key: row[0] for key, row in ledgers[name].items()} for name in ("swap", "vix_future"))
    assert [swap["swap_strike"][0], swap["swap_price"][0]] == approx([0.25**2, 0.0])
    # One unit's payouts add up to the VIX at expiry less its first price.
    month = int(np.searchsorted(future["time"], 1 / 12 - 1e-9))
    paid = future["vix_future_proceeds"][1 : month + 1] / future["vix_future_held"][:month]
    assert future["vix_future_strike"][0] + paid.sum() == approx(25 + 0.2 * month)


def test_a_run_counts_what_it_extrapolates_and_checks_the_models_prices(tmp_path):
    file, far = tmp_path / "surface.csv", {"type": "put", "tenor": 1.5, "moneyness": 0.6}
    SKEWED.write_csv(file)
    instruments = {"far": far, "ladder": OPTIONS["ladder"], "put": OPTIONS["put"]}
    run = backtest.run(study(file, instruments), tmp_path / "run", report=False, workers=1)
    said, dates = " ".join(run.manifest["warnings"]), len(DAYS)
    assert (
        f'Of {dates} prices of "far" on the surface, {dates} were beyond its strikes and {dates} were beyond'
        in said
    )
    assert "gives volatilities to 1 years, and the policies run for 2." in said
    assert "short of its shortest maturity" in said
    assert 'prices of "put"' not in said
    assert run.table("valuation_check")["error"].abs().max() < 0.1
    assert "flatters" not in " ".join(answer(run.summary))


def test_the_liability_is_valued_at_the_quote_at_the_money():
    """Without fees or lapses a GMAB is a put, here at the forward price."""
    rate = path_source(study(SKEWED), 1.0).facts.start[1]
    level, duration = MODEL.rate.bond_terms(1.0)
    bond = np.exp(level - duration * rate)
    contract = {"type": "gmab", "account": 100.0, "benefit_base": 100 / bond, "term": 1, "rider_fee": 0.0}
    steep = table(lambda day, term, strike: 0.15 + 0.1 * term / 365 + 0.3 * (1 - strike))
    quote = 0.25 + 0.3 * (1 - np.exp(-YIELD) / bond)
    found = backtest.value(study(steep, contract=contract)).no_lapse["value"]
    assert found == approx(black(100.0, 100 / bond, bond, 1.0, quote), abs=0.01)


def test_2019(shared, simulated):
    """Quoted points are marked at their quotes, and the attribution explains the year."""
    names = {"equity": "yahoo_GSPC_1927_2020", "curve": "yield-curve-rates-1990-2024", "vix": "VIX_History"}
    history = {key: shared(f"data/{name}.csv") for key, name in names.items()} | {"rate": None}
    file = shared("data/spx_surface_2019.csv")
    points = {"low": ("put", 360, 0.9), "level": ("put", 360, 1.0), "high": ("call", 360, 1.05)}
    instruments = {
        name: {
            "type": kind,
            "tenor": days / 365,
            "moneyness": strike * np.exp(YIELD * days / 365),
            "rolls_per_year": 12,
            "restrike_below": 0.0,
        }
        for name, (kind, days, strike) in points.items()
    }
    instruments |= {
        "ladder": OPTIONS["ladder"] | {"tenor": 0.5, "purchases_per_year": 12},
        "swap": OPTIONS["swap"],
    }
    replay = study(file, instruments, history, contract__term=3, valuation=ROUGH)
    plan = prepare([replay])
    ledgers, quotes = simulated(replay, 1, plan), pl.read_csv(file, try_parse_dates=True)

    for name, (kind, days, strike) in points.items():
        rows, years = {key: row[0] for key, row in ledgers[name].items()}, days / 365
        bonds = np.exp(-years * plan.source.record.curves.at(np.array([years]))[0])
        for step in plan.timeline.calendar(12):
            chosen = {"date": rows["date"][step].item(), "period": days, "moneyness": strike}
            quote = quotes.filter(pl.col("call/put") == kind[0].upper(), **chosen)["iv"].item()
            # The quoted option, on a price index of 1, and then as many as make one unit of ours.
            net = np.exp(-YIELD * years)
            price = black(net, strike, bonds[step], years, quote, 1 if kind == "call" else -1)
            assert rows[f"{name}_price"][step] == approx(price * rows["index"][step] / net)

    for name, lines in ledgers.items():
        assert lines["unexplained"].std() < 0.1 * ledgers["delta-rho"]["pnl"].std(), name
    vix = pl.read_csv(history["vix"]).filter(DATE="08/05/2019")["CLOSE"].item()
    day = int(np.searchsorted(plan.source.record.days, np.datetime64("2019-08-05")))
    total = plan.source.record.surface.variance_swap(30 / 365).total_variance[day]
    assert 100 * np.sqrt(total * 365 / 30) == approx(vix, abs=1.0)
