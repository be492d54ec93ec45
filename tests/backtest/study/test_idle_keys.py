import pytest

from backtest import load_study
from backtest.inputs.idle_keys import idle_in_run, idle_in_valuation
from backtest.inputs.policies import cohorts_of
from backtest.study.bundled import bundled_studies, bundled_study

DELTA = {"strategies": [{"name": "d", "type": "delta"}]}
STATIC = {"lapse": {"base": 0.05}}


def idle(study, horizon=10.0):
    cohorts = cohorts_of(study)
    return [*idle_in_valuation(study, cohorts), *idle_in_run(study, cohorts, horizon)]


@pytest.mark.parametrize("name", bundled_studies())
def test_no_bundled_study_has_an_idle_key(name):
    assert idle(load_study(bundled_study(name))) == []


@pytest.mark.parametrize(
    ("keys", "subject"),
    [
        ({"contract.age": 60}, "contract.age has"),
        ({"contract.rollup_years": 5}, "contract.rollup_years has"),
        ({"market.variance.sigma": 0.0}, "market.variance.rho has"),
        ({"lapse.rate_pivot": 0.03}, "lapse.rate_pivot has"),
        (
            STATIC | {"lapse.steepness": 2, "lapse.rationality": 0.5},
            "lapse.rationality and lapse.steepness have",
        ),
        ({"experience.mortality_multiplier": 2}, "experience.mortality_multiplier has"),
        ({"lapse": None, "experience.shock": {"volatility": 0.3, "half_life": 1}}, "experience.shock has"),
        # The next contract date is the last, on which nobody lapses.
        ({"experience.mass_lapse": {"share": 0.4, "at": 9.9}}, "experience.mass_lapse has"),
        (DELTA | {"hedge.costs.put": 0.01}, "hedge.costs.put has"),
        (DELTA | {"hedge.funding_spread": 0.01}, "hedge.funding_spread has"),
        ({"instruments.spare": {"type": "swap"}}, "instruments.spare has"),
        (STATIC | DELTA | {"strategies.d.greeks": "static"}, "strategies.d.greeks has"),
        ({"simulation.paths": 1, "simulation.ledger_paths": 0}, "simulation.ledger_paths has"),
        (
            {"instruments.kept": {"type": "put", "hold": "expiry"}}
            | {
                "strategies": [
                    {"name": "m", "type": "match", "params": {"vega": "kept"}, "limits": {"vega": 1}}
                ]
            },
            "strategies.m.limits.vega has",
        ),
        (
            {"market.indices": {"a": {"correlation": {"b": 0.5}}, "b": {"tracking_error": 0.1}}},
            "market.indices.a.correlation has",
        ),
        ({"stress": {"standard": ["lapse"], "crash": -0.5}}, "stress.crash has"),
    ],
)
def test_a_key_without_effect_is_named_also_when_a_manifest_repeats_the_run(keys, subject):
    study = load_study(bundled_study("gmab"), keys)
    (warning,) = idle(study)
    assert warning.startswith(f"{subject} no effect, as ")
    assert idle(load_study(study.model_dump(mode="json"))) == [warning]


def test_a_key_that_another_section_inherits_and_reads_is_not_idle():
    keys = STATIC | {"lapse.steepness": 2, "experience.lapse": {"model": "aaa"}}
    assert idle(load_study(bundled_study("gmab"), keys)) == []
