"""Each cause of P&L lands in its own line, and not in `unexplained`."""

import numpy as np
import pytest

MAKEHAM = {"model": "makeham", "a": 0.03, "b": 0.0, "c": 1.0}
SHOCK = {"volatility": 0.4, "half_life": 1.0}
MONTHLY_UNHEDGED = {"hedge__rebalances_per_year": 4, "strategies": [{"name": "none", "type": "unhedged"}]}
LAPSE_LINES = ("lapse_assumption", "lapse_shock", "lapse_sampling", "mortality", "fund_basis", "curve_basis")


def test_static_lapse_has_no_gimmel(small_study, simulated):
    for changes in ({"lapse__model": "static"}, {"lapse__rationality": 0.0}):
        totals = simulated(small_study(**changes))["full"]
        assert not totals["gimmel"].any()
        assert not totals["gimmel_gross"].any()
    flat = simulated(small_study(lapse__slope=0.0))["full"]
    np.testing.assert_allclose(flat["gimmel"], 0, atol=1e-9)


def test_dynamic_lapse_costs_convexity(small_study, simulated):
    assert simulated(small_study())["delta"]["gimmel_gross"].mean() < -0.05


@pytest.mark.parametrize("name", ["gmab", "glwb"])
def test_without_experience_there_is_no_basis_risk(small_study, simulated, name):
    for totals in simulated(small_study(name)).values():
        assert not any(totals[line].any() for line in LAPSE_LINES)


def test_no_strategy_changes_lapse_basis_risk(small_study, simulated):
    experience = {"shock": SHOCK, "mass_lapse": {"rate": 0.2, "share": 0.2}, "sampling": True}
    first, *others = simulated(small_study(experience=experience, contract__policies=1000)).values()
    for line in ("lapse_shock", "lapse_sampling"):
        assert first[line].std() > 1
        assert all(np.array_equal(first[line], other[line]) for other in others)


@pytest.mark.parametrize(
    ("line", "experience"),
    [
        ("lapse_assumption", {"lapse": {"cap": 0.5}}),
        ("lapse_assumption", {"lapse": {"model": "optimal"}}),
        ("lapse_assumption", {"lapse_change": {"factor": 5.0, "at": 0.5}}),
        ("lapse_shock", {"mass_lapse": {"share": 0.4, "at": 1.0}}),
        ("lapse_shock", {"shock": SHOCK | {"volatility": 1.5}}),
        ("lapse_sampling", {"sampling": True}),
        ("mortality", {"mortality_multiplier": 8.0}),
        ("fund_basis", {"fund": {"beta": 0.8, "tracking_error": 0.05}}),
    ],
)
def test_a_departure_lands_in_its_line(small_study, simulated, line, experience):
    contract = {
        "mortality": MAKEHAM,
        "contract__age": 60,
        "contract__policies": 2,
        "contract__death_benefit": True,
    }
    contract |= {"contract__term": 5, "simulation__horizon": 2}
    expected = simulated(small_study(**contract))["full"]
    actual = simulated(small_study(**contract, experience=experience))["full"]
    size = lambda values: np.sqrt(np.mean(values**2))  # noqa: E731
    assert size(actual[line]) > 5 * size(actual["unexplained"])
    assert size(actual["unexplained"]) < 1.5 * size(expected["unexplained"])
    assert not any(actual[other].any() for other in LAPSE_LINES if other not in (line, "mortality"))


def test_a_booked_fund_is_hedged_at_its_beta(small_study, simulated):
    study = small_study(contract__fund={"beta": 0.6, "tracking_error": 0.04}, simulation__paths=3000)
    full = simulated(study)["full"]
    assert abs(full["fund_basis"].mean()) < 4 * full["fund_basis"].std() / np.sqrt(3000)
    assert (full["pnl"] - full["fund_basis"]).std() < 0.04 * full["liability_pnl"].std()


def test_a_true_tracking_error_leaves_the_booked_beta_alone(small_study, simulated):
    booked = simulated(small_study(contract__fund={"beta": 0.6, "tracking_error": 0.04}))
    restated = small_study(
        contract__fund={"beta": 0.6, "tracking_error": 0.04}, experience__fund__tracking_error=0.04
    )
    assert np.array_equal(simulated(restated)["full"]["pnl"], booked["full"]["pnl"])


@pytest.mark.parametrize("lapse", [{"model": "optimal"}, {"model": "option_value", "low": 0.02, "high": 0.3}])
def test_rational_lapse_is_run_as_it_is_valued(small_study, simulated, lapse):
    study = small_study(lapse=lapse | {"base": 0.06}, contract__rider_fee=0.05, simulation__paths=3000)
    full = simulated(study)["full"]
    assert abs(full["pnl"].mean()) < 4 * full["pnl"].std() / np.sqrt(3000)
    assert full["pnl"].std() < 0.1 * full["liability_pnl"].std()


def test_the_non_market_factor_has_its_mean_spread_and_memory(small_study, simulated):
    lapse = {"model": "static", "base": 0.01}
    study = small_study(lapse=lapse, experience={"shock": SHOCK}, simulation__paths=4000, **MONTHLY_UNHEDGED)
    book = simulated(study, ledger=4000)["none"]
    share = (book["lapses"][:, 3:22:3] / book["in_force"][:, 2:21:3]).T
    factor = (1 - (1 - share) ** 4) / 0.01
    assert factor.mean(axis=1) == pytest.approx(1, abs=0.03)
    assert np.log(factor).std(axis=1) == pytest.approx(0.4, rel=0.05)
    assert np.corrcoef(np.log(factor))[0, 4] == pytest.approx(0.5, abs=0.05)


def test_mass_lapses_come_at_their_poisson_rate(small_study, simulated):
    study = small_study(
        lapse={"base": 0.0},
        experience={"mass_lapse": {"rate": 0.8, "share": 0.5}},
        simulation__paths=4000,
        **MONTHLY_UNHEDGED,
    )
    events = -np.log2(simulated(study, ledger=4000)["none"]["in_force"][:, 12])
    assert [events.mean(), events.var()] == pytest.approx([0.8, 0.8], abs=0.07)


def test_surrender_charges_and_extra_deaths_among_many_lapses_are_explained(small_study, simulated):
    keys = {"mortality": MAKEHAM, "contract__age": 60, "contract__surrender_charges": [0.1, 0.1]}
    keys |= {"lapse": {"model": "static", "base": 0.6}, "experience": {"mortality_multiplier": 8.0}}
    totals = simulated(small_study(**keys, contract__events_per_year=1))["full"]
    assert totals["mortality"].std() > 1
    assert np.sqrt(np.mean(totals["unexplained"] ** 2)) < 0.1
