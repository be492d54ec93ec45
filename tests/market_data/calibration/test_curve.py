from datetime import date

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from market_data.base.errors import InputError
from market_data.calibration.curve import fit_curve, model_yields
from market_data.calibration.flags import CurveTerms
from market_data.world.one_curve import YieldCurve, read_one_curve
from market_data.world.yields import zero_curve

MATURITIES = np.array([0.25, 0.5, 1, 2, 3, 5, 7, 10, 20, 30])


def textbook_zeros(initial, kappa, theta, sigma):
    gamma = np.sqrt(kappa**2 + 2 * sigma**2)
    below = (gamma + kappa) * np.expm1(gamma * MATURITIES) + 2 * gamma
    level = 2 * kappa * theta / sigma**2 * (np.log(2 * gamma / below) + (kappa + gamma) * MATURITIES / 2)
    return (2 * np.expm1(gamma * MATURITIES) / below * initial - level) / MATURITIES


def fitted(yields, **hold):
    return fit_curve(YieldCurve("curve", MATURITIES, yields, "continuous"), hold)


def read(tmp_path, text, **options):
    (tmp_path / "curve.csv").write_text(text)
    return read_one_curve(tmp_path / "curve.csv", CurveTerms(**options))


@settings(max_examples=5)
@given(st.floats(0.001, 0.02), st.floats(0.1, 1), st.floats(0.035, 0.08))
def test_an_exact_curve_gives_its_parameters(initial, kappa, theta):
    found = fitted(textbook_zeros(initial, kappa, theta, 0.08), sigma=0.08).sections["market.rate"]
    assert [one.value for one in found.values()] == pytest.approx([initial, kappa, theta, 0.08], rel=1e-3)


def test_sigma_is_fitted_only_to_a_curve_that_shows_it():
    zeros = textbook_zeros(0.01, 0.2, 0.05, 0.1)
    assert fitted(zeros).estimates["market.rate.sigma"].value == pytest.approx(0.1, rel=1e-3)
    noisy = fitted(zeros + 5e-4 * np.random.default_rng(1).normal(size=len(zeros)))
    assert noisy.estimates["market.rate.sigma"].error is None
    assert "holds sigma at 0.05" in noisy.warnings[0]


def test_errors_match_the_spread_over_noisy_curves():
    noises = 3e-4 * np.random.default_rng(2).normal(size=(20, len(MATURITIES)))
    found = [fitted(textbook_zeros(0.01, 0.3, 0.05, 0.06) + noise, sigma=0.06) for noise in noises]
    values, errors = np.array(
        [(k.value, k.error) for k in (f.estimates["market.rate.kappa"] for f in found)]
    ).T
    assert 0.7 < np.sqrt(np.mean((values - 0.3) ** 2) / np.mean(errors**2)) < 1.4


def test_a_flat_curve_does_not_identify_kappa():
    found = fitted(0.03 + 1e-4 * np.random.default_rng(1).normal(size=len(MATURITIES))).sections[
        "market.rate"
    ]
    assert found["kappa"].error is None
    assert found["theta"].value == pytest.approx(0.03, abs=1e-3)


def test_a_vague_kappa_is_still_fitted_where_the_rest_is_held():
    yields = 0.03 + 1e-4 * np.random.default_rng(1).normal(size=len(MATURITIES))
    found = fitted(yields, initial=0.03, theta=0.03)
    assert found.estimates["market.rate.kappa"].error > 0.3
    assert "do not rely on it" in found.warnings[1]


def test_par_yields_bootstrap_to_the_zero_yields(truth):
    halves = np.arange(1, 61) / 2
    par, zeros = (model_yields(dict(truth.rate), halves, quoting) for quoting in ("par", "continuous"))
    assert zero_curve(halves, par[:, None], "par").at(halves)[:, 0] == pytest.approx(zeros, abs=1e-12)


@pytest.mark.parametrize(
    "text",
    [
        "maturity,par yield\n0.5,2\n2,3\n10,4.5\n",
        "Curve of today\n\nTenor;Par Yield (%)\n10Y;4,5\n2 Yr;3,0\n6M;2,0\n",
        "maturity (weeks),par\n26,2\n104,3\n520,4.5\n",
        "months,par\n6,2%\n24,3%\n120,4.5%\n",
        "Date,6 Mo,2 Yr,5 Yr,10 Yr\n2020-01-14,2,3,,4.5\n2020-01-13,1,1,1,1\n",
    ],
)
def test_layouts_give_one_curve(tmp_path, text):
    curve = read(tmp_path, text)
    assert curve.maturities == pytest.approx([0.5, 2, 10])
    assert curve.yields == pytest.approx([0.02, 0.03, 0.045])
    assert (curve.quoting, curve.warnings) == ("par", ())


def test_an_assumed_quoting_is_stated(tmp_path):
    assert "continuously compounded" in read(tmp_path, "maturity,zero rate\n1,2\n2,3\n").warnings[0]
    assert not read(tmp_path, "maturity,zero rate\n1,2\n2,3\n", quoting="annual").warnings


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("maturity,yield\n1,0.02\n2,0.03\n", {}, "--rate-unit"),
        (
            "maturity,yield\n1,2\n1,3\n-5,4\n7,x\n",
            {},
            r'(?s)rows 2, 3, column "maturity".*row 4.*row 5, column "yi',
        ),
        ("a,b\n1,2\n", {}, 'no column "maturity"'),
        ("Date,1 Yr,2 Yr\n2020-01-14,2,3\n", {"date": date(2020, 3, 1)}, "no curve on or just before"),
        ("maturity,yield\n1,2\n2,3\n", {}, "too few"),
    ],
)
def test_bad_curves_are_refused(tmp_path, text, options, message):
    with pytest.raises(InputError, match=message):
        fit_curve(read(tmp_path, text, **options))


def test_the_treasury_curve_of_a_weekend_is_fridays(shared):
    curve = read_one_curve(shared("data/yield-curve-rates-1990-2024.csv"), CurveTerms(date="2006-07-01"))
    assert curve.name.endswith("2006-06-30")
    # Left free, kappa would chase this curve's one-month bill up to its limit of 20.
    assert fit_curve(curve).estimates["market.rate.kappa"].value == 0.3
