from dataclasses import replace

import numpy as np
import pytest

from backtest.inputs.policies import cohorts_of
from backtest.inputs.term_structures import fits
from backtest.liability.contracts import Amounts
from backtest.liability.lapse import BASES
from backtest.study.bundled import bundled_study
from backtest.study.loading import load_study
from backtest.validation.checks import MAIN, Check, accuracy
from backtest.valuation import monte_carlo as module
from backtest.valuation.claim import LiabilityClaim, liability_grid
from backtest.valuation.greeks import Position, greeks_at, read, series_at
from backtest.valuation.monte_carlo import PARTS, monte_carlo
from backtest.valuation.resolution import resolution_of
from backtest.valuation.surfaces import decision_rule
from market_data.base.errors import InputError
from market_data.base.threads import single_threaded_blas

RIDERS = ("gmab", "gmdb", "gmwb", "glwb")
LAPSES = {
    "static": {},
    "logistic": {"floor": 0.01, "cap": 0.2, "slope": 6.0, "rate_slope": 15.0, "variance_slope": -4.0},
    "aaa": {"u": 1.4, "l": 0.2},
    "table": {"bands": [0.8, 1.1], "later": [0.02, 0.08, 0.2], "during_charges": [0.01, 0.03, 0.06]},
    "option_value": {"low": 0.02, "high": 0.2},
    "optimal": {},
    "custom": {"function": lambda time, m, v, r: 0.3 / (1 + np.exp(2 - np.tanh(m) - 9 * r + v - time / 9))},
}


@pytest.fixture(autouse=True)
def _one_blas_thread():
    with single_threaded_blas():
        yield


def random_study(rider, model):
    """A rider keeps its market and terms under every lapse model."""
    number = RIDERS.index(rider)
    draw = np.random.default_rng(number).uniform
    contract = {
        "type": rider,
        "account": 100.0,
        "benefit_base": 100.0,
        "age": draw(75, 90),
        "term": 5,
        "years_in_force": draw(0, 1),
        "events_per_year": 1 + number % 2,
        "rider_fee": draw(0.005, 0.03),
        "rider_fee_on": ("account", "benefit_base")[number % 3 > 0],
        "account_fee": draw(0, 0.02),
        "surrender_charges": [0.05, 0.03],
        "fund": {"beta": draw(0.6, 1.1), "tracking_error": draw(0, 0.05)},
        **{
            "gmab": {"death_benefit": True, "rollup": draw(0, 0.04)},
            "gmdb": {"ratchet": True},
            "gmwb": {"withdrawal_rate": draw(0.15, 0.2), "final_balance": 0.2},
            "glwb": {"withdrawal_rate": draw(0.2, 0.3), "deferral": 2.0, "rollup": 0.05, "ratchet": True},
        }[rider],
    }
    variance = draw([0.02, 1, 0.02, 0.2, -0.8], [0.07, 3, 0.06, 0.45, 0])
    rate = draw([0.01, 0.2, 0.02, 0.02], [0.05, 0.6, 0.05, 0.08])
    names = ("initial", "kappa", "theta", "sigma", "rho")
    market = {"variance": variance.tolist(), "rate": rate.tolist()}
    return load_study(
        {
            "market": {name: dict(zip(names, levels, strict=False)) for name, levels in market.items()},
            "contract": contract,
            "mortality": {"a": 0.0005, "b": 3e-5, "c": 1.1, "model": "makeham"},
            "lapse": {"model": model, "base": [0.03, 0.06], "shock_lapse": 0.15, **LAPSES[model]},
        }
    )


def position(study, account=100.0, time=0.0):
    market, amounts = study.market, Amounts(*np.array([[account], [100.0]]))
    return Position(time, 100.0, market.variance.initial, market.rate.initial, amounts, np.ones(1))


def on_grid(study, positions):
    grid = liability_grid(cohorts_of(study)[0], fits(study.market)[0], resolution_of(study))
    return grid, greeks_at(grid, cohorts_of(study)[0], study.lapse, positions)


def simulated(study, at, paths, seed=1, **options):
    return monte_carlo(fits(study.market)[0], cohorts_of(study)[0], study.lapse, at, paths, seed, **options)


def disagreements(study, positions, paths):
    grid, solved = on_grid(study, positions)
    remaining = decision_rule(grid, cohorts_of(study)[0], study.lapse)
    for at, greeks in zip(positions, solved, strict=True):
        found = simulated(study, at, paths, bases=["dynamic"], remaining=remaining).bases["dynamic"]
        for name in MAIN:
            mean, error = found[name]
            allowed = accuracy(name, mean, 100.0, 100.0)
            check = Check.sampled(
                f"account {at.amounts.account}", name, mean, getattr(greeks, name), error, allowed
            )
            if not check.passed:
                yield check


@pytest.mark.parametrize("model", LAPSES)
@pytest.mark.parametrize("rider", RIDERS)
def test_the_grid_agrees_for_every_rider_and_lapse_model(rider, model):
    study = random_study(rider, model)
    states = [(100.0, 0.0), (30.0, 1.3), (250.0, 2.1), (0.0, 1.7)]
    assert not list(disagreements(study, [position(study, *state) for state in states], 8000))


def test_monte_carlo_exposes_too_few_nodes_for_a_jump_along_the_rate():
    # Above its ratchet this guarantee's worth is flat in the account, so the rate alone tips the decision.
    study = load_study(random_study("gmdb", "option_value"), {"valuation.rate_nodes": 6})
    assert "rho" in [check.figure for check in disagreements(study, [position(study)], 8000)]


@pytest.mark.parametrize("rider", RIDERS)
def test_optimal_lapse_is_never_below_another_model(rider):
    study = random_study(rider, "optimal")
    grid = liability_grid(cohorts_of(study)[0], fits(study.market)[0], resolution_of(study))
    states = [position(study, account) for account in (0, 30, 80, 100, 130, 250)]

    def on_several_dates(model):
        claim = LiabilityClaim(cohorts_of(study)[0], random_study(rider, model).lapse)
        solved = series_at(grid, claim, [max(end - length, 0.0) for end, length in claim.periods[::3]])
        return [read(series, at) for series in solved.values() for at in states]

    values = {model: on_several_dates(model) for model in LAPSES}
    worst = np.array(values.pop("optimal"))
    for other in values.values():
        assert (worst >= np.array(other) - 1e-4).all()
        assert (worst > np.array(other) + 0.1).any()


def test_the_grid_agrees_for_a_calm_fund():
    keys = {"contract.term": 8, "contract.fund.beta": 0.1, "contract.fund.tracking_error": 0.0}
    study = load_study(random_study("gmwb", "static"), {**keys, "contract.withdrawal_rate": 0.11})
    assert not list(disagreements(study, [position(study)], 30_000))


def test_the_benchmark_meets_its_reference_values():
    study = load_study(bundled_study("gmab"))
    found = simulated(study, position(study), 8000)
    reference = dict(zip(MAIN, (2.428, -0.2483, 0.005157, 15.83, -80.9), strict=True))
    for name, figure in reference.items():
        mean, error = found.bases["dynamic"][name]
        assert mean == pytest.approx(figure, abs=4 * error)
        assert error < 0.025 * abs(figure)
    assert found.gimmel.value == pytest.approx(0.002719, abs=4 * found.gimmel.error)


def test_the_parts_add_up_to_the_value():
    study = random_study("gmwb", "logistic")
    found = simulated(study, position(study), 2000, greeks=())
    assert found.gimmel is None
    for basis in BASES:
        benefits, fees, charges = (found.bases[basis][part].value for part in PARTS)
        assert min(benefits, fees) > 0
        assert (charges > 0) == (basis != "no_lapse")
        assert found.bases[basis]["value"].value == pytest.approx(benefits - fees - charges)


def test_standard_errors_match_the_scatter_between_seeds():
    study = random_study("gmab", "logistic")
    runs = [simulated(study, position(study), 2000, seed, bases=["dynamic"]) for seed in range(30)]
    for name in MAIN:
        means, errors = np.array([run.bases["dynamic"][name] for run in runs]).T
        assert 0.4 < means.std(ddof=1) / errors.mean() < 1.5


def test_model_points_add_up_and_chunks_change_nothing(monkeypatch):
    study = random_study("glwb", "aaa")
    one = position(study, 70.0)
    other = replace(one, amounts=Amounts(np.array([150.0]), np.array([120.0])))
    both = Position(
        0.0, 100.0, one.variance, one.rate, Amounts(*np.array([[70.0, 150], [100, 120]])), np.array([1.0, 3])
    )
    # Without a control variate the estimates are plain sums.
    monkeypatch.setattr(module, "_break_even", lambda *_: 1e-9)
    apart = [simulated(study, at, 500).bases["dynamic"] for at in (one, other)]
    monkeypatch.setattr(module, "_CELLS", 700)
    for name, together in simulated(study, both, 500).bases["dynamic"].items():
        assert together.value == pytest.approx(apart[0][name].value + 3 * apart[1][name].value, rel=1e-6)


def test_a_rate_of_zero_is_bumped_one_way_and_a_cash_fund_has_no_delta():
    keys = {"market.rate.initial": 0.0, "market.rate.sigma": 0.0, "contract.fund": {"beta": 0.0}}
    study = load_study(random_study("gmab", "static"), {**keys, "contract.fund.tracking_error": 0.0})
    at = position(study, 60.0)
    found, (greeks,) = simulated(study, at, 10).bases["static"], on_grid(study, [at])[1]
    assert (found["value"].value, found["rho"].value) == pytest.approx((greeks.value, greeks.rho), rel=1e-3)
    assert found["delta"].value == found["gamma"].value == 0


def test_a_time_after_the_contract_is_refused():
    study = random_study("gmab", "static")
    with pytest.raises(InputError, match="before the last contract date"):
        simulated(study, position(study, time=5.0), 100)
