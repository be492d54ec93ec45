import json

import numpy as np
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st

from backtest.stress_testing.cells import true_lapse
from backtest.stress_testing.standard import StandardSet
from backtest.study.loading import load_study
from backtest.study.stress import Stress
from market_data.base.errors import InputError

VARIANTS = (
    "lapses -50%",
    "lapses +50%",
    "flatter response",
    "steeper response",
    "rationality 0",
    "optimal lapse",
)


def cells_of(study_file, keys, **settings):
    found = StandardSet(load_study(study_file, keys), Stress(**settings), horizon=2.0)
    return {cell.name: cell for cell in found.cells}, " ".join(found.notes)


@pytest.mark.parametrize(
    "cell",
    ["unstressed", "assumed steeper response, actual lapses -50%", "crash -30% at year 1, lapses dry up"],
)
def test_a_cell_equals_its_own_run_to_the_bit(standard, ran, cell):
    keys = json.loads(standard.table().filter(cell=cell)["keys"][0])
    run = ran({"simulation.paths": 2000, **keys})
    for strategy, summary in run.summary["strategies"].items():
        for measure in ("mean", "std", "var95", "cte95", "costs"):
            figures = standard.figures(cell, strategy, measure)
            assert (figures["value"], figures["error"]) == (summary[measure], summary[f"{measure}_error"])
    assert standard.figures(cell, "full", "liability")["value"] == run.manifest["opening"]["dynamic"]["value"]


def test_the_error_of_a_change_is_that_of_the_differences_by_path(standard, ran):
    before, after = (
        ran({"simulation.paths": 2000, **keys}).paths().filter(strategy="none")["pnl"].to_numpy()
        for keys in ({}, {"experience.lapse.level": 1.5})
    )
    figures = standard.figures("lapses +50%: assumption is wrong", "none", "mean")
    assert figures["change"] == pytest.approx(np.mean(after - before))
    assert figures["change_error"] == pytest.approx(np.std(after - before, ddof=1) / np.sqrt(2000))
    assert figures["change_error"] < figures["error"] / 5


@pytest.mark.parametrize("variant", VARIANTS)
def test_a_wrong_assumption_costs_later_what_changing_it_costs_on_day_one(standard, variant):
    day_one = standard.figures(f"{variant}: assumption changes", "full", "revaluation")["value"]
    later = standard.figures(f"{variant}: assumption is wrong", "full", "mean")
    assert abs(later["change"] - day_one) < 3.5 * later["change_error"] < abs(day_one)
    assert standard.figures(f"{variant}: assumption is wrong", "full", "revaluation")["value"] == 0


def test_without_a_hedge_the_total_depends_on_actual_lapses_alone(standard):
    totals = standard.table().filter(part="matrix", strategy="none", measure="total")
    assert totals.height == 25
    spread = totals.group_by("actual").agg(pl.col("value").max() - pl.col("value").min())
    assert spread["value"].max() < 1e-10 < totals["value"].std()


def test_each_lapse_stress_shows_in_its_own_line_and_not_in_unexplained(standard):
    def size(cell, line):
        return standard.figures(cell, "full", f"{line}_std")["value"]

    wrong, mass = "lapses +50%: assumption is wrong", "mass lapse 40% at year 1"
    assert size("unstressed", "lapse_assumption") == size("unstressed", "lapse_shock") == 0
    assert size(wrong, "lapse_shock") == size(mass, "lapse_assumption") == 0
    assert size("lapses +50%: assumption changes", "lapse_assumption") == 0
    for cell, line in ((wrong, "lapse_assumption"), (mass, "lapse_shock")):
        assert size(cell, "unexplained") < size("unstressed", "unexplained") < size(cell, line)
        leak = standard.figures(cell, "full", "unexplained")
        assert abs(leak["change"]) < 0.05 * size(cell, line)


def test_optimal_lapse_is_the_largest_day_one_loss(standard):
    moves = standard.table().filter(measure="revaluation", strategy="full").sort("value")
    assert moves["cell"][0] == "optimal lapse: assumption changes"


def test_market_shocks_hurt_the_unhedged_guarantee_on_the_same_draws(standard):
    shocks = standard.table().filter(part="market", strategy="none", measure="mean")
    assert shocks.height == 10
    assert shocks["common_draws"].all()
    # A flatter curve raises the short yields that discount this short guarantee.
    helps = shocks["cell"].str.contains("flatter").to_numpy()
    assert (
        np.where(helps, 1, -1) * shocks["change"].to_numpy() > 3 * shocks["change_error"].to_numpy()
    ).all()
    changes = dict(shocks.select("cell", "change").rows())
    assert changes["crash -30% at once, lapses dry up"] < changes["crash -30% at once"]
    (story,) = [name for name in changes if "unlocked" in name]
    assert changes[story] < changes["crash -30% at once"]
    assert standard.figures(story, "full", "lapse_unlock")["value"] < 0
    assert standard.manifest["solvency"]["largest"] == "down"


def test_a_stress_that_changes_nothing_is_said_to(standard):
    assert "rationality 1: assumption changes" in " ".join(standard.manifest["notes"])
    assert standard.figures("rationality 1: assumption changes", "full", "cte95")["change"] == 0


@given(st.floats(0.2, 3), st.floats(0.1, 1), st.floats(0.05, 1))
def test_actual_lapses_never_inherit_the_stress_of_the_assumption(study_file, level, rationality, size):
    keys = {"lapse.level": level, "lapse.rationality": rationality}
    cells, _ = cells_of(study_file, keys, standard=["matrix"], level=size, matrix=["level_up", "optimal"])
    own = load_study(study_file, keys).lapse
    for cell in cells.values():
        diagonal = cells[f"assumed {cell.place['actual']}, actual {cell.place['actual']}"]
        assert true_lapse(cell.study) == diagonal.study.lapse
        assert (cell.study.lapse == own) == (cell.place["assumed"] == "as in the study")
    assert {cell.study.lapse.level for cell in cells.values()} == {level, level * (1 + size), 1.0}


def test_a_study_whose_lapses_already_differ_keeps_the_gap(study_file):
    cells, notes = cells_of(study_file, {"experience.lapse.level": 0.8})
    changed, wrong = (cells[f"lapses -50%: assumption {how}"].study for how in ("changes", "is wrong"))
    assert (changed.lapse.level, changed.experience.lapse.level) == (0.5, 0.4)
    assert (wrong.lapse.level, wrong.experience.lapse.level) == (1.0, 0.4)
    assert "already differ" in notes


def test_stresses_add_to_the_studys_own_or_say_that_they_replace_it(study_file):
    own = {
        "experience.shock": {"volatility": 0.2, "half_life": 5.0},
        "experience.mass_lapse": {"share": 0.1, "rate": 0.1},
        "market.shocks": [{"at": 1.5, "rate": 0.01}],
    }
    cells, notes = cells_of(study_file, own)
    assert dict(cells["more lapse noise"].study.experience.shock) == {"volatility": 0.5, "half_life": 5.0}
    assert [shock.at for shock in cells["crash -30% at once"].study.market.shocks] == [1.5, 0]
    assert "place of the study's own experience.mass_lapse" in notes


@pytest.mark.parametrize(
    ("keys", "skipped", "kept"),
    [
        ({"lapse": {"base": 0.05}}, ["steeper response", "rationality 0"], "lapses +50%"),
        ({"lapse.rationality": 0.0}, ["flatter response"], "rationality 1"),
        ({"lapse.model": "optimal"}, ["steeper response"], "rationality 0"),
        ({"lapse": None}, ["lapses -50%", "more lapse noise", "the matrix"], "optimal lapse"),
    ],
)
def test_pointless_stresses_are_skipped_with_their_reason(study_file, keys, skipped, kept):
    cells, notes = cells_of(study_file, keys)
    for name in skipped:
        assert f"Skipped {name}: " in notes
        assert not any(name in cell for cell in cells)
    assert f"{kept}: assumption changes" in cells


@pytest.mark.parametrize("settings", [{"mass_lapse_at": 2.0}, {"market_at": [0, 3]}])
def test_a_stress_after_the_horizon_is_refused(study_file, settings):
    with pytest.raises(InputError, match=f"stress.{next(iter(settings))} = . is not before the horizon"):
        cells_of(study_file, {}, **settings)
