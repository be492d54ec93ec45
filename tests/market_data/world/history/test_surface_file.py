"""Tables of implied volatilities: their layouts, what lies between their quotes, and their faults."""

import numpy as np
import polars as pl
import pytest
from pydantic import ValidationError
from pytest import approx

from market_data import InputError
from market_data.pricing.implied import BOTH, CALLS, PUTS

TERMS, STRIKES, YIELD = (30, 182, 730), (0.8, 0.9, 1.0, 1.1), 0.03


@pytest.fixture(scope="module")
def closes(market):
    return market.head(15)


@pytest.fixture(scope="module")
def quotes(closes):
    grid = pl.DataFrame({"days": TERMS}).join(pl.DataFrame({"moneyness": STRIKES}), how="cross")
    volatility = pl.col("VIX") / 100 + 0.3 * (1 - pl.col("moneyness")) + pl.col("days") / 36500
    return closes.join(grid, how="cross").select("Date", "Close", "days", "moneyness", iv=volatility)


@pytest.fixture(scope="module")
def read(replay, closes):
    def source(table, **keys):
        return replay(closes, **{"vix": None, "surface": table, "dividend_yield": YIELD} | keys)

    return source


def growth(source, model, years):
    """The forward price over the price index, on each day."""
    level, duration = model.rate.bond_terms(years)
    return np.exp(duration * source.record.rate - level - YIELD * years)


def said(source):
    return " ".join(source.facts.warnings)


def test_total_variance_is_linear_in_time_at_one_forward_moneyness(read, quotes, model):
    source, day = read(quotes.drop("Close")), quotes.filter(Date=quotes["Date"][0])
    surface = source.record.surface

    def total(days, at):
        found = surface.option(days / 365, np.log(at) + np.zeros(15), PUTS)
        return found.total_variance[0], found.extrapolated[:, 0].tolist()

    for _, _, days, strike, quote in day.rows():
        at = strike / growth(source, model, days / 365)
        assert total(days, at) == (approx(quote**2 * days / 365), [False] * 3)
    (short, _), (middle, _), (long, _) = (total(days, 0.95) for days in TERMS)
    assert total(319, 0.95) == (approx(0.75 * middle + 0.25 * long), [False] * 3)
    assert total(10, 0.95) == (approx(short / 3), [False, True, False])
    assert total(1460, 0.95) == (approx(2 * long), [False, False, True])
    # The smile is straight in the strike, and so known between its quotes.
    at = 0.95 * growth(source, model, 182 / 365)[0]
    assert np.sqrt(middle * 365 / 182) == approx(day["iv"][6] + 0.3 * (1 - at), abs=5e-5)
    assert total(182, 2.0) == (approx(day["iv"][7] ** 2 * 182 / 365), [True, False, False])
    assert total(182, 0.5)[0] > total(182, 0.7)[0] > day["iv"][4] ** 2 * 182 / 365


def test_every_layout_gives_the_same_surface(read, quotes, model):
    plain = read(quotes.drop("Close"))
    days, ratio = pl.col("days"), pl.col("moneyness")
    carry = np.column_stack([growth(plain, model, term / 365) for term in TERMS]).repeat(len(STRIKES))
    points = quotes.with_columns(strike=ratio * pl.col("Close"), growth=carry)
    layouts = [
        (points.select("Date", "days", "strike", "iv").reverse(), {}),
        (
            points.select(
                "Date", "strike", expiry=pl.col("Date") + pl.duration(days=days), vol=100 * pl.col("iv")
            ),
            {},
        ),
        (
            points.select("Date", "days", "iv", strike=7 * pl.col("strike"), spot=7 * pl.col("Close")),
            {"surface_dividend_yield": YIELD},
        ),
        (points.select("Date", "days", "iv", "strike", forward=pl.col("Close") * pl.col("growth")), {}),
        (
            points.select("Date", "days", "iv", moneyness=ratio / pl.col("growth")),
            {"surface_moneyness": "forward"},
        ),
        (points.select("Date", "iv", "strike", period=days, moneyness=100 * ratio), {}),
        (points.select("Date", "iv", "moneyness", term=days * 12 / 365), {"surface_time_unit": "months"}),
        (quotes.drop("Close").with_columns(pl.format("{}D", days)).pivot("days", values="iv"), {}),
        (quotes.drop("Close"), {"dividend_yield": 0.0, "surface_dividend_yield": YIELD}),
    ]
    for table, keys in layouts:
        source = read(table, **keys)
        assert source.record.volatilities == approx(plain.record.volatilities), table
        assert source.record.surface.swap_totals == approx(plain.record.surface.swap_totals), table
        assert source.facts.warnings == plain.facts.warnings == ()


def test_a_flat_smile_gives_a_variance_swap_its_volatility(read, quotes):
    surface = read(quotes.with_columns(iv=0.3)).record.surface
    assert surface.variance_swap(1.0).total_variance == approx(0.09)


def test_a_put_and_a_call_of_the_same_terms_keep_their_quotes(read, quotes):
    sides = [quotes.with_columns(iv=quote, type=pl.lit(kind)) for kind, quote in (("P", 0.22), ("C", 0.2))]
    source = read(pl.concat(sides))
    found = [source.record.surface.option(1.0, np.zeros(15), side)[0][0] for side in (PUTS, CALLS, BOTH)]
    assert np.sqrt(found) == approx([0.22, 0.2, 0.21])
    assert "differ by 2.0 points" in " ".join(source.facts.notes)


def test_a_missing_date_takes_the_day_before_and_never_the_day_after(read, quotes, closes):
    days = closes["Date"].to_list()
    source = read(quotes.filter(~pl.col("Date").is_in(days[3:11])))
    assert source.record.variance[3:11] == approx(source.record.variance[2], rel=0.01)
    assert source.record.variance[11] == approx(read(quotes).record.variance[11])
    assert "No value in the surface frame on 8 trading days" in " ".join(source.facts.notes)
    assert "the surface frame is stale" in said(source)


def test_what_is_used_as_quoted_but_doubtful_is_warned_of(read, quotes, closes):
    day, iv = pl.col("Date") == closes["Date"][4], pl.col("iv")
    crossed = quotes.with_columns(iv=pl.when(day & (pl.col("days") == 730)).then(iv / 3).otherwise(iv))
    assert "(a crossed calendar), on 1 trading day (2001-01-16)" in said(read(crossed))
    assert "cannot meet the at-the-money volatilities" in said(read(crossed))
    spike = quotes.with_columns(iv=pl.when(day & (pl.col("moneyness") == 0.9)).then(4 * iv).otherwise(iv))
    assert "a price that is impossible" in said(read(spike))
    assert "does not quote around the money" in said(read(quotes.filter(pl.col("moneyness") < 1)))
    late = quotes.with_columns(
        spot=pl.col("Close").shift(12).fill_null(1000), strike=pl.col("moneyness") * 1000
    )
    assert "does not move with" in said(read(late.drop("moneyness")))
    assert 'are not used: "Close"' in said(read(quotes))
    assert "surface_dividend_yield to confirm" in said(read(quotes, dividend_yield=0.0))
    assert "Check that both are of one index" in said(read(quotes, vix=closes.select("Date", VIX=35.0)))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (
            {"iv": pl.when(pl.col("days") == 30).then(100).otherwise(1) * pl.col("iv")},
            "whole column in percent",
        ),
        ({"iv": pl.col("iv") / 100}, "not a volatility from 1 to 300 points"),
        ({"days": 30}, "differs from another row"),
        ({"days": -pl.col("days")}, "not a maturity"),
        ({"strike": pl.col("Close") / pl.col("moneyness")}, "is not one index level"),
        ({"iv": None}, "no row has a volatility"),
    ],
)
def test_bad_quotes_are_refused(read, quotes, change, message):
    with pytest.raises(InputError, match=message):
        read(quotes.with_columns(**change))


def test_a_model_that_cannot_reach_the_quotes_is_refused(read, quotes, model):
    dying = model.variance.model_copy(update={"kappa": 0.0, "sigma": 3.0})
    with pytest.raises(InputError, match="cannot reach the at-the-money volatilities"):
        read(quotes, pricing=model.model_copy(update={"variance": dying}))


def test_what_a_table_leaves_open_is_refused(read, quotes, closes):
    total_return = closes.select("Date", SP500TR="Close")
    with pytest.raises(InputError, match="hardly the index that they are on"):
        read(
            quotes.with_columns(strike=pl.col("moneyness") * pl.col("Close")).drop("moneyness"),
            equity=total_return,
        )
    with pytest.raises(InputError, match=r"Set market\.history\.surface_time_unit"):
        read(quotes.filter(pl.col("days") < 200).rename({"days": "term"}))
    with pytest.raises(InputError, match=r'holds days, and .* is "years"'):
        read(quotes, surface_time_unit="years")
    with pytest.raises(InputError, match="no strike of 2001-01-10 is near the index"):
        read(quotes.rename({"moneyness": "strike"}))
    with pytest.raises(ValidationError, match="cannot be resampled"):
        read(quotes, mode="bootstrap")
