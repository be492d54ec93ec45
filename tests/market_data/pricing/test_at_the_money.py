"""The fit to at-the-money volatilities, against the option formula and Black's."""

import numpy as np
import pytest
from pytest import approx
from scipy.stats import norm

from backtest import load_study, value
from backtest.inputs.term_structures import fits, term_structure_warnings
from market_data import InputError
from market_data.pricing.at_the_money import fit_at_the_money, variance_at_the_money
from market_data.pricing.fitted import FittedModel
from market_data.pricing.models import HestonCIR
from market_data.pricing.options import european

MARKET = {
    "variance": {"initial": 0.04, "kappa": 2.0, "theta": 0.05, "sigma": 0.6, "rho": -0.7},
    "rate": {"initial": 0.02, "kappa": 0.3, "theta": 0.03, "sigma": 0.05},
}
STUDY = {
    "market": MARKET,
    "contract": {"type": "gmab", "account": 100.0, "benefit_base": 100.0, "term": 5, "rider_fee": 0.0},
}
WILD = {"variance": {"initial": 0.01, "kappa": 0.8, "theta": 0.04, "sigma": 1.2, "rho": -0.9}}
FLAT = {"variance": {"initial": 0.04, "kappa": 0.0, "theta": 0.0, "sigma": 0.0}}
JUMPS = {"jumps": {"rate": 0.3, "mean": -0.15, "volatility": 0.12}}


def at_the_money(fitted, years):
    model = fitted.model
    forward = 1 / fitted.discount(0.0, years, model.rate.initial)[0]
    put = european(model, 1.0, forward, years, fitted=fitted).value[0]
    return 2 * norm.ppf((1 + put) / 2) / np.sqrt(years)


@pytest.mark.parametrize(
    "keys", [{}, WILD, FLAT, JUMPS, {"curve": {"tenors": [1, 9], "zero_rates": [0.0, 0.05]}}]
)
def test_the_model_prices_options_at_the_forward_at_their_quotes(keys):
    tenors, quotes = [0.02, 0.5, 3, 20], [0.25, 0.17, 0.19, 0.22]
    volatility = {"tenors": tenors, "vols": quotes, "quoting": "at_the_money"}
    market = MARKET | keys | {"volatility": volatility}
    (fitted,) = fits(load_study(STUDY | {"market": market}, {"market.rate.sigma": 0.0}).market)
    assert [at_the_money(fitted, years) for years in tenors] == approx(quotes, abs=1e-5)


def test_what_a_random_rate_adds_to_a_long_quote_is_warned_of():
    volatility = {"tenors": [20], "vols": [0.22], "quoting": "at_the_money"}
    market = load_study(STUDY, {"market.volatility": volatility, "market.rate.sigma": 0.1}).market
    (warning,) = term_structure_warnings(market, None, 5.0)
    assert f"about {100 * (at_the_money(fits(market)[0], 20) - 0.22):.1f} points at 20 years" in warning


def test_the_models_own_quotes_give_back_its_variance_and_no_scale():
    model, levels, tenors = HestonCIR(**MARKET | JUMPS), np.array([0.005, 0.04, 0.5]), [0.1, 0.5, 3.0]
    quotes = np.array(
        [[at_the_money(FittedModel(model.starting_at(v, 0.02)), u) for v in levels] for u in tenors]
    )
    assert variance_at_the_money(model, 0.5, quotes[1], 1e-4) == approx(levels, abs=1e-6)
    fit = fit_at_the_money(model, tenors, quotes, levels)
    assert fit.volatilities == approx(
        np.array(FittedModel(model).volatilities(tenors, 0.0, levels)), abs=1e-6
    )
    assert not fit.missed.any()


def test_a_file_says_which_volatilities_it_holds_or_is_warned_of(tmp_path):
    def valued(header, **keys):
        """Without fees or lapses the guarantee is a put."""
        file = tmp_path / f"{header}.csv"
        file.write_text(f"tenor,{header}\n1Y,18.95\n2Y,19.44\n3Y,19.80\n5Y,20.22\n")
        market = load_study(STUDY, {"market.volatility": {"file": file, **keys}}).market
        put = european(market.pricing, 100.0, 100.0, 5.0, fitted=fits(market)[0]).value[0]
        return put, "market.volatility.quoting" in " ".join(term_structure_warnings(market, None, 5.0))

    assert valued("implied volatility", quoting="at_the_money") == (approx(12.41, abs=0.01), False)
    assert valued("ATM vol") == (approx(12.41, abs=0.01), False)
    assert valued("implied volatility") == (approx(11.09, abs=0.01), True)
    with pytest.raises(InputError, match=r"is not what market\.volatility\.quoting says"):
        valued("ATM vol", quoting="variance_swap")


def test_quotes_that_leave_no_forward_variance_are_refused():
    volatility = {"tenors": [1, 2], "vols": [0.3, 0.2], "quoting": "at_the_money"}
    with pytest.raises(InputError, match=r"cannot meet the at-the-money volatility of 20\.00% for 2 years"):
        value(STUDY, {"market.volatility": volatility})
