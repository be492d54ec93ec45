"""Cases whose answers are known from outside the product. Each is worked out afresh and then compared."""

import math
from collections.abc import Iterator, Mapping
from decimal import Decimal
from os import PathLike
from typing import Any

from backtest.base.progress import stage
from backtest.base.workers import in_parallel
from backtest.liability.lapse import BASES
from backtest.study.bundled import bundled_study
from backtest.study.loading import load_study
from backtest.study.schema import Study
from backtest.validation.checks import ACCURACY, ERRORS, MAIN, Check, Group, accuracy
from backtest.validation.martingales import path_totals
from backtest.valuation.cohorts import cohort_valuations, fair
from backtest.valuation.convergence import GIMMEL, converge
from market_data.pricing.models import HestonCIR
from market_data.pricing.options import european
from results.analysis import statistics

Keys = Mapping[str, Any]

_LIABILITIES = {
    "gmab": (
        (3.551, -0.3241, 0.004457, 14.12, -110.3),
        (-0.351, -0.2003, 0.002438, 7.72, -60.3),
        (2.428, -0.2483, 0.005157, 15.83, -80.9),
        0.002719,
    ),
    "glwb": (
        (1.735, -0.1254, 0.007514, 23.90, -70.0),
        (-2.722, -0.1074, 0.004327, 15.34, -38.3),
        (0.857, -0.1221, 0.006667, 22.15, -61.7),
        0.002340,
    ),
}
"""Value, delta, gamma, vega and rho on each basis, then Gimmel."""

_TWO_YEARS = (
    ("plain put", "no_lapse", (0.05, 0.15), (6.1144, -0.49659, 0.028208)),
    ("flat 10%", "static", (0.05, 0.15), (4.9527, -0.40224, 0.022849)),
    ("15% or 5%", "dynamic", (0.05, 0.15), (5.1972, -0.42720, 0.024201, 0.001352)),
    ("16% or 4%", "dynamic", (0.04, 0.16), (5.2461, -0.43219, 0.024471, 0.001622)),
    ("20% or 0%", "dynamic", (0.0, 0.2), (5.4417, -0.45216, 0.025553, 0.002704)),
)
"""The basis, the low and high lapse rates, and value, delta, gamma and Gimmel."""

_FANG = (0.0175, 1.5768, 0.0398, 0.5751, -0.5711)
_HESTON: tuple[tuple[str, tuple[float, ...], float, float, float, Any, dict[int, float]], ...] = (
    ("Andersen", (0.04, 0.5, 0.04, 1, -0.9), 10, 0, 0, "call", {70: 35.84977, 100: 13.08467, 140: 0.295774}),
    ("Lewis", (0.04, 4, 0.25, 1, -0.5), 1, 0.01, 0.02, "put", {80: 7.958878, 100: 17.055271, 120: 29.811026}),
    ("Fang and Oosterlee", _FANG, 1, 0, 0, "call", {100: 5.785155}),
    ("Fang and Oosterlee", _FANG, 10, 0, 0, "call", {100: 22.318946}),
)
"""The variance process, years, rate, dividend yield, kind, and prices by strike."""

_BATES_JUMPS = {"rate": 0.3, "mean": -0.15, "volatility": 0.12}
_BATES = {(1, 80): 1.90904, (10, 100): 12.94421}
"""Puts by years and strike."""

_BACKTEST = {
    "unhedged": ("6.1", "12.8", "35", "12.5"),
    "delta": ("0.0", "3.37", "9.0", "3.57"),
    "delta-rho": ("0.0", "2.67", "6.4", "2.94"),
    "full": ("0.0", "0.256", "0.60", "0.51"),
    "full, static Greeks": ("0.8", "2.9", "9.6", "2.9"),
}
"""Mean, standard deviation, CTE95, and standard deviation when rebalanced monthly. Text keeps the digits."""
_LINES = {"vega": "2.55", "gamma": "0.455", "gimmel": "0.217"}
_BACKTEST_PATHS = 16_000


@stage("Checking option prices")
def heston_prices() -> Group:
    checks = []
    for source, variance, years, rate, dividends, kind, prices in _HESTON:
        model = HestonCIR.model_validate(_market(variance, rate))
        found = european(model, 100.0, list(prices), years, kind, dividends).value
        checks += [
            Check(f"{source}, {years}-year", f"{kind} at {strike}", price, float(ours), 1e-5)
            for (strike, price), ours in zip(prices.items(), found, strict=True)
        ]
    bates = HestonCIR.model_validate({**_market((0.04, 1.5, 0.04, 0.4, -0.7), 0.03), "jumps": _BATES_JUMPS})
    checks += [
        Check(
            f"Bates, {years}-year",
            f"put at {strike}",
            price,
            float(european(bates, 100.0, strike, years).value[0]),
            1e-5,
        )
        for (years, strike), price in _BATES.items()
    ]
    return Group(
        "Heston prices",
        "Published prices, and QuantLib's with jumps, against the Fourier formula. The spot is 100.",
        checks,
    )


@stage("Checking liability values")
def liability_values(grid: Keys) -> Group:
    checks = []
    for name, (*by_basis, gimmel) in _LIABILITIES.items():
        found = _figures(load_study(bundled_study(name), grid))
        for basis, expected in zip(BASES, by_basis, strict=True):
            checks += [
                _on_grid(f"{name}, {basis}", greek, figure, found[basis, greek])
                for greek, figure in zip(MAIN, expected, strict=True)
            ]
        checks.append(_on_grid(f"{name}, dynamic", "gimmel", gimmel, found[GIMMEL]))
    method = "The bundled studies as `gimmel value` gives them, against a separate, finer solution."
    return Group("Liability values", f"{method} {ACCURACY}", checks)


@stage("Checking the two-year example")
def two_year_example(grid: Keys) -> Group:
    found = {
        (low, high): _figures(
            load_study(bundled_study("two-year"), {**grid, "lapse.low": low, "lapse.high": high})
        )
        for low, high in {rates for _, _, rates, _ in _TWO_YEARS}
    }
    checks = [
        _on_grid(case, greek, figure, found[rates][basis, greek])
        for case, basis, rates, expected in _TWO_YEARS
        for greek, figure in zip((*MAIN[:3], "gimmel"), expected, strict=False)
    ]
    method = "Wiesner, Gilbert and Ross's example, against its exact solution by quadrature."
    return Group("The two-year Gimmel example", method, checks)


@stage("Checking fair fees")
def fair_fees(grid: Keys, dav_table: str | PathLike[str] | None) -> Group:
    def fee(case: tuple[str, float, Study]) -> Check:
        name, expected, study = case
        found = fair(cohort_valuations(study), study.lapse, "rider_fee")
        return Check(name, "fee, bp", expected, math.nan if found is None else 1e4 * found, 0.1)

    cases = [(name, bp, load_study(keys, grid)) for name, bp, keys in _fee_cases(dav_table)]
    method = (
        "Black-Scholes, with the fee on the account and no lapse: the fixed-term contracts of Luo and "
        "Shevchenko (rate 5%, volatility 20%, quarterly) and the lifetime ones of Forsyth and Vetzal "
        "(rate 4%, volatility 15%, 5% a year from age 65). The expected fees are for these contract rules."
    )
    return Group("Fair fees", method, in_parallel(fee, cases))


@stage("Checking a backtest")
def backtest(grid: Keys, paths: int) -> Group:
    # The reference run held its puts without any guard.
    keys = {**grid, "hedge.put.restrike_below": 0.0, "hedge.option_limit": 1e6, "simulation.paths": paths}
    study = load_study(bundled_study("gmab"), keys)
    static = study.strategies[-1].model_copy(update={"name": "full, static Greeks", "greeks": "static"})
    weekly = study.model_copy(update={"strategies": (*study.strategies, static)})
    monthly = weekly.model_copy(update={"hedge": study.hedge.model_copy(update={"rebalances_per_year": 12})})
    weeks, months = path_totals(weekly), path_totals(monthly)

    def check(case: str, figure: str, printed: str, found: statistics.Estimate) -> Check:
        assert found.value is not None and found.error is not None
        rounding = 10.0 ** int(Decimal(printed).as_tuple().exponent) / 2
        error = found.error * math.sqrt(1 + paths / _BACKTEST_PATHS)
        return Check.sampled(case, figure, float(printed), found.value, error, rounding)

    checks = []
    for name, (mean, spread, tail, monthly_spread) in _BACKTEST.items():
        pnl = weeks[name]["pnl"]
        checks += [
            check(name, "mean", mean, statistics.mean(pnl)),
            check(name, "std dev", spread, statistics.std(pnl)),
            check(name, "CTE95", tail, statistics.cte(pnl)),
            check(name, "std dev, monthly", monthly_spread, statistics.std(months[name]["pnl"])),
        ]
    for line, spread in _LINES.items():
        checks.append(
            check("delta-rho's lines", f"{line} std dev", spread, statistics.std(weeks["delta-rho"][line]))
        )
    method = (
        f"P&L of the bundled gmab study on {paths:,} paths, against a separate run of {_BACKTEST_PATHS:,}. "
        f"The tolerance is {ERRORS:g} standard errors of the difference, plus the expected figure's rounding."
    )
    return Group("The benchmark backtest", method, checks)


def _figures(study: Study) -> Mapping[tuple[Any, str], float]:
    return converge(cohort_valuations(study), study.lapse).figures


def _on_grid(case: str, name: str, expected: float, obtained: float) -> Check:
    return Check(case, name, expected, obtained, accuracy(name, expected, 100.0, 100.0))


def _market(variance: tuple[float, ...], rate: float) -> Keys:
    return {
        "variance": dict(zip(("initial", "kappa", "theta", "sigma", "rho"), variance, strict=False)),
        "rate": {"initial": rate, "kappa": 0, "theta": rate, "sigma": 0},
    }


def _fee_cases(dav_table: str | PathLike[str] | None) -> Iterator[tuple[str, float, Keys]]:
    amounts = {"account": 100, "benefit_base": 100}
    for term, bp in ((20, 28.32), (10, 95.69)):
        contract = {
            "type": "gmwb",
            "term": term,
            "events_per_year": 4,
            "withdrawal_rate": 1 / term,
            **amounts,
        }
        yield f"{term} years", bp, {"market": _market((0.04, 0, 0.04, 0), 0.05), "contract": contract}
    if dav_table is None:
        return
    for name, ratchet, bp in (("lifetime", False, 35.44), ("lifetime, ratchet", True, 64.71)):
        contract = {
            "type": "glwb",
            "term": 57,
            "age": 65,
            "withdrawal_rate": 0.05,
            "ratchet": ratchet,
            **amounts,
        }
        mortality = {"model": "table", "file": str(dav_table)}
        market = _market((0.0225, 0, 0.0225, 0), 0.04)
        yield name, bp, {"market": market, "contract": contract, "mortality": mortality}
