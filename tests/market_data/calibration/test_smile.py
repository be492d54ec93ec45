from dataclasses import replace
from datetime import date, timedelta

import numpy as np
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st

from market_data.base.errors import InputError
from market_data.calibration.black import implied_volatility, time_value
from market_data.calibration.quotes import QuoteTerms, read_quotes
from market_data.calibration.smile import fit_smile

TERMS = QuoteTerms(spot=2000, rate=0.03, dividend_yield=0.015)
FORWARD = 2000 * (0.015 * pl.col("years")).exp()


def terms_with(**changes):
    return TERMS.model_copy(update=changes)


@given(st.floats(0.7, 1.4), st.floats(0.5, 30), st.floats(0.1, 1))
def test_implied_volatility_inverts_the_price(strike, years, volatility):
    terms = np.array([strike]), np.array([years])
    assert implied_volatility(*terms, time_value(*terms, volatility)) == pytest.approx([volatility])


def test_a_textbook_price_gives_its_volatility():
    frame = pl.DataFrame(
        {"type": ["C", "P"], "strike": [100, 100], "years": [1, 1], "price": [10.4506, 5.5735]}
    )
    for row in frame.iter_slices(1):
        assert read_quotes(
            row, QuoteTerms(spot=100, rate=0.05, dividend_yield=0)
        ).volatility == pytest.approx([0.2], abs=1e-5)


def test_exact_prices_give_their_parameters(chain, truth):
    found = fit_smile(read_quotes(chain, TERMS))
    assert found.overrides["market.variance"] == pytest.approx(dict(truth.variance), rel=1e-3)
    assert not found.warnings


def test_noisy_volatilities_give_them_within_the_errors(chain, truth):
    quotes = read_quotes(chain, TERMS)
    noisy = replace(quotes, volatility=quotes.volatility + 0.001 * np.random.default_rng(1).normal(size=15))
    for key, found in fit_smile(noisy).sections["market.variance"].items():
        assert abs(found.value - dict(truth.variance)[key]) < 3 * found.error < abs(found.value)


def test_one_expiry_identifies_neither_kappa_nor_theta(chain):
    quotes = read_quotes(chain.filter(years=1), TERMS)
    twice = {name: np.tile(getattr(quotes, name), 2) for name in ("strikes", "years", "volatility")}
    found = fit_smile(replace(quotes, **twice)).sections["market.variance"]
    assert (found["kappa"].error, found["theta"].error) == (None, None)
    assert found["theta"].value == found["initial"].value


def test_every_way_of_quoting_gives_the_same_volatilities(chain):
    puts, today = chain.filter(type="put"), date(2021, 3, 15)
    expected = read_quotes(puts, TERMS)
    expiries = [f"{today + timedelta(round(365 * years)):%d %b %Y}" for years in puts["years"]]
    spread = {"bid": pl.col("price") - 0.1, "ask": pl.col("price") + 0.1}
    for frame, terms in [
        (chain.filter(type="call"), TERMS),
        (puts.with_columns(**spread).drop("price"), TERMS),
        (puts.with_columns(days=365 * pl.col("years")).drop("years"), TERMS),
        (puts.with_columns(expiry=pl.Series(expiries)).drop("years"), terms_with(date=today)),
        (puts.with_columns(spot=2000, rate=3, dividend=1.5), QuoteTerms()),
        (puts.select("strike", "years", forward=FORWARD, IV=100 * expected.volatility), QuoteTerms()),
    ]:
        quotes = read_quotes(frame, terms)
        for name in ("strikes", "years", "volatility"):
            assert getattr(quotes, name) == pytest.approx(getattr(expected, name))


def test_a_wrong_forward_and_worthless_quotes_are_reported(chain):
    near = chain.filter(strike=2000)
    assert "forward price is wrong" in read_quotes(near, terms_with(dividend_yield=0.03)).warnings[0]
    worthless = read_quotes(chain.head(3).with_columns(price=pl.Series([0.0, 20, 90])), TERMS)
    assert len(worthless.years) == 2
    assert "in rows 1" in worthless.warnings[0]


def test_all_bad_rows_are_reported_at_once(tmp_path):
    rows = [
        "put,2000,1,90",
        "pot,2000,1,90",
        "put,-1,1,90",
        "put,2000,0,90",
        "call,1000,1,5",
        "put,2000,1,2500",
    ]
    (tmp_path / "quotes.csv").write_text("\n".join(["type,strike,years,price", *rows]))
    with pytest.raises(InputError, match="5 bad rows") as error:
        read_quotes(tmp_path / "quotes.csv", TERMS)
    for row, column in enumerate(["type", "strike", "years", "price", "price"], 3):
        assert f'row {row}, column "{column}"' in str(error.value)


@pytest.mark.parametrize(
    ("terms", "hold", "message"),
    [
        (terms_with(spot=None), {}, "--spot"),
        (terms_with(rate=None), {}, "--rate"),
        (TERMS, {"kapa": 1}, "no such parameter"),
        (TERMS, {"rho": -70}, "out of range"),
    ],
)
def test_bad_terms_are_refused(chain, terms, hold, message):
    with pytest.raises(InputError, match=message):
        fit_smile(read_quotes(chain, terms), hold)
