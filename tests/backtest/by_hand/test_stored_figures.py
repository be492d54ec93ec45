"""What a stored run says beside its P&L: the opening figures, the map of Gimmel, and its own errors."""

from datetime import date
from math import exp

import numpy as np
import polars as pl
from pytest import approx

import backtest

FINE = {"valuation": {"moneyness_step": 0.02, "variance_nodes": 12, "rate_nodes": 6}}


def stored(study):
    return backtest.run(study, report=False, workers=1)


def test_the_opening_figures_and_the_map_of_gimmel(study_on, put, greeks):
    normal, weights = np.polynomial.hermite_e.hermegauss(80)

    def dynamic(account, v, r, years=1):
        later = account * np.exp((r - 0.32 * v) * years + (0.64 * v * years) ** 0.5 * normal)
        staying = 1 - 0.02 - 0.4 / (1 + (later / 120) ** -4)
        return 3 * exp(-r * years) * weights @ (staying * put(later, 120, 1, 0.64 * v, r)) / weights.sum()

    def static(account, v, r, years=1):
        return 3 * 0.8 * put(account, 120, 1 + years, 0.64 * v, r)

    contract = {"type": "gmab", "account": 110.0, "benefit_base": 120.0, "term": 2, "policies": 3}
    lapse = {"model": "logistic", "base": 0.2, "floor": 0.02, "cap": 0.42, "slope": 4.0}
    keys = {"contract": contract | {"fund": {"beta": 0.8}}, "lapse": lapse, "market__spot": 50.0}
    run = stored(study_on([100, 100, 100], 0.03, per_year=2, **keys, **FINE))
    opening, lever = run.manifest["opening"], 0.8 * 110 / 50
    assert [opening[key] for key in ("policies", "account", "benefit_base")] == approx([3, 330, 360])
    for basis, price in (("static", static), ("dynamic", dynamic)):
        known = greeks(price, 110, 0.04, 0.03)
        expected = {"delta": known.delta * lever, "gamma": known.gamma * lever**2}
        expected |= {"value": known.value, "vega": known.vega, "rho": known.rho}
        assert opening[basis] == approx(expected, 1e-3)
    assert opening["gimmel"] == approx(opening["dynamic"]["gamma"] - opening["static"]["gamma"])

    def gimmel(time, moneyness):
        def added(account, v, r):
            return dynamic(account, v, r, 1 - time) - static(account, v, r, 1 - time)

        return greeks(added, 120 * moneyness, 0.04, 0.03).gamma * (0.8 * 120 / 50) ** 2

    found = run.table("gimmel_map")
    assert found["time"].unique().sort().to_list() == approx([0, 0.5])
    assert [found["moneyness"].min(), found["moneyness"].max()] == approx([0.5, 2])
    rows = found.gather_every(7)
    expected = [gimmel(*row) for row in rows.select("time", "moneyness").rows()]
    assert rows["gimmel"].to_list() == approx(expected, abs=0.005 * max(map(abs, expected)))


def test_values_on_observed_curves_are_checked_per_100_of_base(study_on, put):
    index, rates = np.array([100, 90, 105, 80, 95]), np.array([0.03, 0.05, 0.02, 0.04, 0.04])
    keys = {"contract__benefit_base": 120.0, "contract__policies": 3, "market__rate__kappa": 0.3}
    keys |= {"yields": {"3m": rates, "10y": rates}, "market__scenarios__curve_quoting": "continuous"}
    check = stored(study_on(index, rates, per_year=4, **keys, **FINE)).table("valuation_check")
    assert check["time"].to_list() == approx([0, 0.25, 0.5, 0.75])
    exact = put(index[:4], 120, 3 - np.arange(4) / 4, rate=rates[:4]) / 1.2
    assert check["afresh"].to_numpy() == approx(exact, abs=1e-3)
    assert check["error"].to_numpy() == approx((check["booked"] - check["afresh"]).to_numpy())
    assert check.select("error", "delta_error", "rho_error").to_numpy() == approx(0, abs=0.01)


def test_months_hold_the_results_since_the_month_before_and_the_opening_costs(study_on, holding):
    index = 100.0 + np.arange(6) ** 2
    keys = {"strategies": holding({"index": 2.0}), "hedge__costs": {"index": 0.01}}
    months = stored(study_on(index, per_year=24, **keys)).monthly()
    assert months["month"].to_list() == [0, 1, 2, 3]
    assert months["time"].to_list() == approx([0, 1 / 12, 2 / 12, 5 / 24])
    assert months["hedge_pnl"].to_list() == approx([0, 8, 24, 18])
    assert months["costs"].to_list() == approx([0, -2, 0, -2.5])


def test_the_date_whose_curve_is_most_bent_is_among_those_checked(study_on):
    short, long = np.full((2, 25), 0.03)
    short[[9, 23]], long[[7, 23]] = [0.045, 0.02], [0.045, 0.04]
    yields = {"3m": 0.03, "3y": short, "12y": 0.03, "25y": long}
    keys = {"yields": yields, "market__scenarios__curve_quoting": "continuous"}
    check = stored(study_on([100] * 25, 0.03, per_year=12, **keys)).table("valuation_check")
    assert {7, 9, 23} & set((12 * check["time"]).round()) == {23}


def test_the_opening_greeks_by_tenor(study_on, put, greeks):
    keys = {"market__curve": {"tenors": [1, 5], "zero_rates": [0.02, 0.06]}, "contract__term": 2}
    keys |= {"market__volatility": {"tenors": [1, 2], "vols": [0.25, 0.22]}}
    run = stored(study_on(rate=0.02, simulation={"paths": 1, "horizon": 0.1}, **keys, **FINE))
    found = run.manifest["opening"]["term_structures"]
    owed = greeks(lambda s, v, r: put(s, 100, 2, v, r), 100, 0.22**2, 0.03)
    rhos, vegas = [0.75 * owed.rho, 0.25 * owed.rho], [0, 0.44 * owed.vega]
    assert found["parallel_rho"] == approx(owed.rho, 1e-3)
    assert [*found["key_rate_rho"], *found["partial_vega"]] == approx(rhos + vegas, abs=0.05)
    names = ("key_rate_rho_1y", "key_rate_rho_5y", "partial_vega_1y", "partial_vega_2y")
    assert [run.ledger()[f"liability_{name}"][0] for name in names] == approx(rhos + vegas, abs=0.05)


def test_on_a_quarterly_market_each_date_closes_its_own_month(study_on):
    assert stored(study_on([100] * 4, per_year=4)).monthly()["month"].to_list() == [0, 3, 6, 9]


def test_the_day_on_which_the_vix_is_furthest_from_the_model_is_among_those_checked(study_on):
    days = pl.date_range(date(2001, 1, 1), date(2001, 3, 30), eager=True)
    days = days.filter(days.dt.weekday() < 6)
    number = np.arange(len(days))
    closes = {"equity": 100 + np.sin(number), "vix": 20 + np.sin(number) + 10 * (number == 37)}
    closes |= {"rate": 3 + np.sin(number) / 100, "six": 20 + np.sin(number) / 10}
    files = {name: pl.DataFrame({"Date": days, name: column}) for name, column in closes.items()}
    files["volatility"] = [{"file": files.pop("six"), "tenor": 0.5}]
    run = stored(study_on(rate=0.03, market__history=files | {"dividend_yield": 0.0}, per_year=252))
    spike = run.ledger().filter(date=days[37])["time"].item()
    assert approx(spike) in run.table("valuation_check")["time"].to_list()
