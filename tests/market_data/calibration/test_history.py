import numpy as np
import polars as pl
import pytest

from market_data.base.errors import InputError
from market_data.calibration.estimators import TOO_SLOW, fit_returns, fit_reversion, simulate
from market_data.calibration.history import fit_history
from market_data.world.history.settings import History

VARIANCE = {"kappa": 3.0, "theta": 0.04, "sigma": 0.45, "rho": -0.6}


def fitted(closes, **keys):
    columns = {"equity": "Close", "vix": "VIX", "rate": "3 Mo"}
    files = {key: closes.select("Date", column) for key, column in columns.items()}
    return fit_history(History(**files | {"dividend_yield": 0.0} | keys))


def assert_recovered(section, truth, errors):
    """Within three stated errors, which must themselves be small enough to mean something."""
    for key, largest in errors.items():
        assert abs(section[key].value - truth[key]) < 3 * section[key].error < 3 * largest, key


@pytest.fixture(scope="module")
def with_vix(closes):
    return fitted(closes)


def test_known_parameters_are_recovered_with_a_vix(with_vix, truth):
    sections = with_vix.sections
    errors = {"kappa": 1.5, "theta": 0.03, "sigma": 0.05, "rho": 0.08}
    assert_recovered(sections["market.variance"], VARIANCE, errors)
    assert_recovered(sections["market.real_world.variance"], VARIANCE, {"theta": 0.03})
    assert_recovered(sections["market.rate"], dict(truth.rate), {"kappa": 0.8, "theta": 0.04, "sigma": 0.008})
    assert_recovered(sections["market"], {"equity_premium": 0.04}, {"equity_premium": 0.07})


def test_known_parameters_are_recovered_from_returns_alone(closes):
    found = fitted(closes, vix=None)
    errors = {"kappa": 1.5, "theta": 0.02, "sigma": 0.08, "rho": 0.12}
    assert_recovered(found.sections["market.variance"], VARIANCE, errors)
    assert "market.real_world.variance" not in found.sections
    assert any("Without a VIX" in warning for warning in found.warnings)


def test_a_premium_in_the_vix_goes_to_the_pricing_theta_alone(closes, with_vix):
    dearer = fitted(closes.with_columns(pl.col("VIX") * 1.2)).estimates
    for key, ratio in {"market.variance.theta": 1.44, "market.real_world.variance.theta": 1}.items():
        assert dearer[key].value == pytest.approx(ratio * with_vix.estimates[key].value)


def test_noise_in_the_vix_is_not_taken_for_volatility_of_variance(closes):
    noisy = closes["VIX"].to_numpy() * np.exp(0.06 * np.random.default_rng(1).normal(size=len(closes)))
    assert 2 * np.diff(noisy / 100).std() * np.sqrt(261) > 0.6  # what daily changes would give
    found = fitted(closes.with_columns(VIX=noisy)).sections["market.variance"]
    assert_recovered(found, VARIANCE, {"kappa": 1.6, "sigma": 0.06, "rho": 0.1})


def test_short_samples_do_not_overstate_mean_reversion():
    # Histories 200 to 219 are not among those that the fit simulates for itself.
    rates = simulate(np.array([1.0, 0.04, 0.08, 0]), 0.04, np.arange(12 * 6 + 1) / 12, 220)[0][:, 200:]
    found = [fit_reversion(rate, np.zeros(len(rate)), 1 / 12, (20, 0.3, 0.5))["kappa"] for rate in rates.T]
    plain = [-12 * np.log(np.polyfit(rate[:-1], rate[1:], 1)[0]) for rate in rates.T]
    assert abs(np.median([one.value for one in found]) - 1) < np.median(plain) - 1
    assert sum(abs(one.value - 1) < 2 * one.error for one in found) >= 17


def test_a_constant_variance_is_not_given_dynamics():
    found, _ = fit_returns(np.exp(0.2 * np.random.default_rng(1).normal(size=1000) / np.sqrt(252)), 1 / 252)
    assert (found["sigma"].value, found["sigma"].error) == (0, None)
    assert abs(found["theta"].value - 0.04) < 3 * found["theta"].error < 0.006


@pytest.mark.parametrize("level", [0.0, 2.0])
def test_a_constant_rate_stays_constant(closes, level):
    rate = fitted(closes.head(800).with_columns(pl.lit(level).alias("3 Mo"))).sections["market.rate"]
    assert rate["sigma"].value == 0
    assert rate["theta"].value == pytest.approx(4 * np.log1p(level / 400))


def test_a_rate_that_only_falls_is_reported(closes):
    falling = closes.with_columns(pl.Series("3 Mo", np.linspace(8, -2, len(closes)).clip(0)))
    warnings = " ".join(fitted(falling).warnings)
    assert TOO_SLOW in warnings
    assert "under 0.25% on 23% of the days" in warnings


def test_a_curve_sets_the_pricing_rate_and_history_the_real_world_one(closes, with_vix):
    found = fitted(closes, curve=closes.select("Date", pl.lit(7.0).alias("10 Yr")))
    assert found.sections["market.real_world.rate"]["theta"] == with_vix.sections["market.rate"]["theta"]
    assert found.sections["market.rate"]["theta"].value > 0.06
    assert not any("option price" in note or "hedge bond" in note for note in found.notes)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda closes: closes.head(300), "too short"),
        (lambda closes: pl.concat([closes[:1500:10], closes[1500:]]), "mixed frequencies"),
        (lambda closes: closes.with_columns(Close=100.0), "volatility outside"),
    ],
)
def test_a_history_that_cannot_be_fitted_is_refused(closes, change, message):
    with pytest.raises(InputError, match=message):
        fitted(change(closes))
