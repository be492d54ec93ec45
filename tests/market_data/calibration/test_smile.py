from dataclasses import replace
from datetime import date, timedelta

import numpy as np
import polars as pl
import pytest

from market_data.base.errors import InputError
from market_data.calibration.quotes import QuoteTerms, read_quotes
from market_data.calibration.smile import fit_smile

TERMS = QuoteTerms(spot=2000, rate=0.03, dividend_yield=0.015)
FORWARD = 2000 * (0.015 * pl.col("years")).exp()


def terms_with(**changes):
    return TERMS.model_copy(update=changes)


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
        "put,2000,-1,90",
        "call,1000,1,-5",
        "put,2000,1,lots",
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
        fit_smile(read_quotes(chain.filter(type="put"), terms), hold)


def test_parity_gives_the_forward_and_the_rate(chain):
    expected, shown = read_quotes(chain, TERMS), read_quotes(chain, QuoteTerms())
    assert shown.strikes == pytest.approx(expected.strikes)
    assert shown.volatility == pytest.approx(expected.volatility)
    assert "taken as 3.00%" in shown.warnings[0]


def test_calls_deep_in_the_money_correct_a_stale_spot_and_show_the_dividends(chain):
    years, strikes = np.repeat([0.02, 1.0], 3), np.tile([200.0, 300, 400], 2)
    prices = 2000 * np.exp(-0.015 * years) - strikes * np.exp(-0.03 * years)
    deep = pl.DataFrame({"type": "call", "strike": strikes, "years": years, "price": prices})
    calls = chain.filter(type="call")
    quotes = read_quotes(pl.concat([calls, deep]).with_columns(spot=1980), QuoteTerms(rate=0.03))
    assert quotes.volatility == pytest.approx(read_quotes(calls, TERMS).volatility, abs=1e-5)
    assert "at 2,000, not 1,980" in quotes.warnings[0]
    assert "taken as 1.50%" in quotes.warnings[1]


def test_other_layouts_give_the_same_volatilities(chain):
    puts, terms = chain.filter(type="put"), terms_with(date=date(2021, 3, 15))
    expected = read_quotes(puts, terms)
    vols = puts.select("strike", "years", vol=100 * expected.volatility)
    days = (365 * pl.col("years")).round().cast(int)
    expiry = (pl.lit(terms.date) + pl.duration(days=days)).dt.strftime("SPX%y%m%dP02000000")
    sides = chain.pivot("type", index=["strike", "years"]).rename({"put": "Put mid", "call": "Call mid"})
    for frame in [
        sides,
        puts.select("strike", "price", contractSymbol=expiry),
        vols.pivot("strike", index="years"),
        vols.with_columns(years=pl.format("{}D", days)).pivot("years", index="strike"),
        vols.with_columns(strike=pl.format("{}%", pl.col("strike") / 20)).pivot("strike", index="years"),
    ]:
        assert np.sort(read_quotes(frame, terms).volatility) == pytest.approx(np.sort(expected.volatility))


def test_terms_without_a_unit_are_not_taken_for_decades(chain):
    in_days = chain.select("type", "strike", "price", maturity=pl.col("years") * 30)
    with pytest.raises(InputError, match="--time-unit"):
        read_quotes(in_days, TERMS)
    in_months = in_days.with_columns(pl.col("maturity") * 0.4)
    assert read_quotes(in_months, terms_with(time_unit="months")).years.max() == pytest.approx(3)


def test_a_wrong_spot_is_refused_and_not_passed_off_as_junk(chain):
    for spot, message in [(2600, "below the option's intrinsic"), (20000, "no strike is near")]:
        with pytest.raises(InputError, match=message):
            read_quotes(chain.filter(type="call"), terms_with(spot=spot))


def test_the_term_structure_follows_the_quotes_where_heston_cannot():
    # Without a skew, a variance swap's volatility is the options' own.
    vols = {0.5: 0.2, 1.0: 0.26, 3.0: 0.22}
    rows = [{"years": t, "strike": k, "vol": vol} for t, vol in vols.items() for k in (1800, 2000, 2200)]
    found = fit_smile(read_quotes(pl.DataFrame(rows), TERMS), {"sigma": 0, "rho": 0, "kappa": 1}).overrides
    assert found["market.volatility"]["tenors"] == pytest.approx(list(vols))
    assert found["market.volatility"]["vols"] == pytest.approx(list(vols.values()), abs=2e-4)
