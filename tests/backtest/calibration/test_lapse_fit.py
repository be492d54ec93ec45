import numpy as np
import polars as pl
import pytest
from scipy.stats import binom

from backtest.calibration.experience import ExperienceTerms, read_experience
from backtest.calibration.lapse import fit_lapse
from backtest.calibration.shock import Factor
from market_data.base.errors import InputError

LOGISTIC = {"base": 0.06, "floor": 0.01, "cap": 0.11, "slope": 6.0}


def fitted(frame, model="logistic", hold=None, **terms):
    return fit_lapse(read_experience(frame, ExperienceTerms(**terms)), model, hold)


def assert_recovered(section, truth):
    for key, value in truth.items():
        assert abs(section[key].value - value) < 3 * section[key].error < 1.5 * abs(value), key


def test_the_likelihood_is_the_integral_over_the_factor(experience):
    table = read_experience(experience(quarters=2), ExperienceTerms())
    first, second = np.meshgrid(*[np.linspace(-5, 5, 201)] * 2)

    def by_quadrature(volatility, half_life, rates):
        kept = 0.5 ** (0.25 / half_life)
        density = np.exp(-(first**2 - 2 * kept * first * second + second**2) / (2 - 2 * kept**2))
        factors = np.exp(volatility * np.stack([first, second], -1) - volatility**2 / 2)[..., table.period]
        chances = binom.pmf(table.lapses, 5000, 1 - (1 - rates * factors) ** 0.25).prod(axis=-1)
        return -2 * np.log((chances * density).sum() / density.sum())

    rates = 0.01 + 0.1 / (1 + table.moneyness**-6)
    cases = [(0.2, 1.0, rates), (0.05, 0.2, rates), (0.3, 0.5, 1.3 * rates)]
    ours = [np.sum(Factor(table, *case[:2]).residuals(case[2]) ** 2) for case in cases]
    assert np.diff(ours) == pytest.approx(np.diff([by_quadrature(*case) for case in cases]), abs=0.02)


def test_the_function_and_the_factor_are_recovered(experience):
    frame = experience(quarters=160, policies=20_000)
    found, z = fitted(frame), frame["true_z"].to_numpy()[::7]
    assert_recovered(found.sections["lapse"], LOGISTIC)
    # Against the factor as it was drawn, which is a sharper test than its distribution.
    shock, kept = found.sections["experience.shock"], np.corrcoef(z[1:], z[:-1])[0, 1]
    assert shock["volatility"].value == pytest.approx(0.2 * z.std(), rel=0.08)
    assert shock["half_life"].value == pytest.approx(0.25 * np.log(0.5) / np.log(kept), rel=0.25)


def test_the_errors_allow_for_the_factor(experience):
    caps = [fitted(experience(seed, quarters=40)).estimates["lapse.cap"] for seed in range(5)]
    assert 0.6 < np.sqrt(np.mean([((cap.value - 0.11) / cap.error) ** 2 for cap in caps])) < 1.8


def test_binomial_noise_is_not_taken_for_the_factor(experience):
    shock = fitted(experience(volatility=0, policies=500)).sections["experience.shock"]
    assert shock["volatility"].value < 0.05  # binomial noise alone moves a quarter's lapses by 14%
    assert shock["half_life"].error is None


def test_slopes_in_the_rate_and_the_variance_are_recovered(experience):
    def annual(moneyness, rate, variance):
        return 0.01 + 0.1 / (1 + moneyness**-6 * np.exp(-20 * (rate - 0.035) + 5 * (variance - 0.04)))

    found = fitted(experience(annual=annual, policies=20_000), hold={"variance_pivot": 0.04, "midpoint": 1.0})
    assert_recovered(
        found.sections["lapse"], {"slope": 6, "rate_slope": 20, "rate_pivot": 0.035, "variance_slope": -5}
    )


def test_the_midpoint_is_recovered(experience):
    frame = experience(
        annual=lambda moneyness, *_: 0.005 + 0.08 / (1 + (moneyness / 1.3) ** -9), policies=20_000
    )
    assert_recovered(fitted(frame).sections["lapse"], {"midpoint": 1.3, "slope": 9, "cap": 0.085})


def test_the_academy_form_is_recovered(experience):
    frame = experience(annual=lambda moneyness, *_: 0.06 * np.clip(1 - 1.5 * (1 / moneyness - 1), 0.3, 1))
    assert_recovered(fitted(frame, "aaa").sections["lapse"], {"base": 0.06, "l": 0.3, "m": 1.5, "d": 1})


def test_without_periods_the_half_life_is_not_fitted(experience):
    found = fitted(experience().drop("quarter"), periods_per_year=4)
    assert found.estimates["experience.shock.half_life"].error is None
    assert "Without a period column" in found.warnings[0]


def test_two_periods_do_not_measure_the_factor(experience):
    found = fitted(experience(quarters=2))
    assert "experience.shock" not in found.sections
    assert any("cannot be measured" in warning for warning in found.warnings)


def test_amounts_do_not_pass_for_a_thousand_times_the_policies(experience):
    frame = experience(quarters=20)
    counts, amounts = fitted(frame), fitted(frame.with_columns(pl.col("policies", "lapses") * 1000))
    assert amounts.estimates["lapse.slope"].error == pytest.approx(
        counts.estimates["lapse.slope"].error, rel=0.2
    )
    assert "times as much as binomial" in amounts.warnings[0]


def test_moneyness_upside_down_is_noticed(experience):
    frame = experience(quarters=12).with_columns(moneyness=1 / pl.col("moneyness"))
    found = fitted(frame)
    assert any("--moneyness base/account" in warning for warning in found.warnings)
    assert found.estimates["lapse.floor"].value < found.estimates["lapse.cap"].value
    assert_recovered(fitted(frame, moneyness="base/account").sections["lapse"], {"slope": 6})


def test_a_row_per_policy_is_pooled(experience):
    frame = experience(quarters=4, policies=400)
    single = frame.with_columns(number=pl.int_ranges(0, "policies")).explode("number")
    single = single.with_columns(lapses=(pl.col("number") < pl.col("lapses")).cast(int), policies=1)
    pooled, summary = (read_experience(table, ExperienceTerms()) for table in (single, frame))
    assert pooled.lapses[np.lexsort((pooled.moneyness, pooled.period))] == pytest.approx(summary.lapses)


def test_calendars_and_units_give_one_table(experience):
    frame = experience(quarters=8)
    expected = read_experience(frame, ExperienceTerms())
    year, quarter = 2010 + (pl.col("quarter") - 1) // 4, (pl.col("quarter") - 1) % 4 + 1
    for variant, terms in [
        (frame.with_columns(quarter=pl.format("{}Q{}", year, quarter)), {}),
        (frame.with_columns(year=year, quarter=quarter), {}),
        (frame.with_columns(date=pl.date(year, 3 * quarter, 28)).drop("quarter"), {}),
        (frame.rename({"quarter": "period"}), {"periods_per_year": 4}),
        (frame.with_columns(exposure=1250).drop("policies"), {"exposure": "policy-years"}),
        (frame.with_columns(pl.col("moneyness") * 100), {}),
    ]:
        table = read_experience(variant, ExperienceTerms(**terms))
        assert np.diff(table.times) == pytest.approx([table.length] * 7) == [0.25] * 7
        for name in ("policies", "moneyness", "period"):
            assert getattr(table, name) == pytest.approx(getattr(expected, name))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda frame: frame.rename({"policies": "exposure"}), "Set --exposure"),
        (lambda frame: frame.rename({"quarter": "period"}), "Set --periods-per-year"),
        (lambda frame: frame.with_columns(pl.col("lapses") / 5000), "seems to hold rates"),
        (lambda frame: frame.with_columns(moneyness=1.0), "three or more levels"),
        (lambda frame: frame.with_columns(rate=pl.col("lapses") / 50), "holds lapse rates"),
        (lambda frame: frame.drop("lapses"), 'no column "lapses"'),
    ],
)
def test_a_table_in_doubt_is_refused(experience, change, message):
    with pytest.raises(InputError, match=message):
        fitted(change(experience(quarters=4)))


def test_all_bad_rows_are_reported_at_once(tmp_path):
    rows = ["2010,100,5,1", "2011,-1,0,1", "2012,100,200,1", "2013,100,5,0", "soon,100,5,1"]
    (tmp_path / "lapses.csv").write_text("\n".join(["year,exposure,lapses,moneyness", *rows]))
    with pytest.raises(InputError, match="4 bad rows") as error:
        fitted(tmp_path / "lapses.csv")
    for row, column in enumerate(["exposure", "lapses", "moneyness", "year"], 3):
        assert f'row {row}, column "{column}"' in str(error.value)
