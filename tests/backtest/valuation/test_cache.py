from dataclasses import replace
from pathlib import PurePosixPath

import numpy as np
import pytest

import backtest
from backtest.engine.opening import opening
from backtest.engine.plan import prepare
from backtest.engine.simulation import Recording, simulate
from backtest.engine.valuation_check import valuation_check
from backtest.inputs import cache
from backtest.liability.riders import GMAB
from market_data.pricing.grid import control
from market_data.pricing.grid import table as tabulation
from market_data.pricing.grid.grid import Grid


@pytest.fixture
def solves(tmp_path, monkeypatch):
    """The solves that were really made, with an empty cache."""
    made, solve_backwards = [], tabulation.solve_backwards
    monkeypatch.setenv("GIMMEL_CACHE", str(tmp_path))
    monkeypatch.setattr(
        tabulation, "solve_backwards", lambda *inputs: made.append(inputs) or solve_backwards(*inputs)
    )
    return made


@pytest.fixture
def frames(small_study):
    def solve(**changes):
        tiny = {
            "contract__term": 0.5,
            "strategies": [{"name": "a", "type": "delta"}],
            "lapse__model": "static",
        }
        return prepare([small_study(**tiny | changes)]).cases[0].booked.pieces[0].tables[0].frames

    return solve


def tables_in(folder):
    """The other entries are a few numbers each."""
    return [file for file in folder.iterdir() if file.stat().st_size > 10_000]


def test_a_surface_is_solved_once_whatever_the_amounts_or_seed(solves, frames):
    assert np.array_equal(frames(), frames(contract__account=80.0, simulation__seed=5))
    assert len(solves) == 1


@pytest.mark.parametrize(
    "change",
    [
        {"lapse__base": 0.07},
        {"contract__rider_fee": 0.02},
        {"market__variance__rho": -0.6},
        {"contract__fund__beta": 0.9},
        {"contract__age": 60, "mortality": {"model": "makeham", "a": 0.01, "b": 0.0, "c": 1.0}},
    ],
)
def test_whatever_a_surface_depends_on_is_in_its_key(solves, frames, change):
    assert not np.array_equal(frames(), frames(**change))


def test_a_part_of_the_liability_is_not_read_as_the_whole(solves, small_study):
    study = small_study(
        contract__term=0.5, strategies=[{"name": "a", "type": "delta"}], lapse__model="static"
    )
    problem = prepare([study]).cases[0].booked.pieces[0].problem
    fees = replace(problem, claim=replace(problem.claim, part="fees"))
    assert not np.array_equal(fees.table().frames, problem.table().frames)


def test_new_code_solves_again(solves, frames, monkeypatch):
    frames()
    monkeypatch.setattr(cache, "_code_version", lambda: "later")
    frames()
    assert len(solves) == 2


@pytest.mark.parametrize(
    "damage", [lambda b: b[:1000], lambda b: b[: len(b) // 2] + b"\x01" * 8 + b[len(b) // 2 + 8 :]]
)
def test_a_damaged_entry_is_rebuilt(solves, frames, tmp_path, damage):
    good = frames()
    (entry,) = tables_in(tmp_path)
    entry.write_bytes(damage(entry.read_bytes()))
    assert np.array_equal(frames(), good)
    frames()
    assert len(solves) == 2


def test_the_cache_keeps_to_its_size_and_may_be_unwritable(solves, frames, tmp_path, monkeypatch):
    frames()
    (first,) = tables_in(tmp_path)
    monkeypatch.setattr(cache, "MAX_BYTES", 1.5 * first.stat().st_size)
    second = frames(lapse__base=0.07)
    (kept,) = tables_in(tmp_path)
    assert kept != first
    monkeypatch.setenv("GIMMEL_CACHE", str(kept / "inside-a-file"))
    assert np.array_equal(frames(lapse__base=0.07), second)


def test_a_subclass_never_gets_its_parents_surface(solves, small_study):
    def partial(share):
        class Partial(GMAB):
            def maturity_guarantee(self):
                return share

        return Partial(**dict(study.contract))

    study = small_study(contract__rider_fee=0.0, strategies=[{"name": "a", "type": "delta"}])
    whole, most, half = (
        opening(prepare([study.model_copy(update={"contract": contract})]))["dynamic"]["value"]
        for contract in (study.contract, partial(0.8), partial(0.5))
    )
    assert whole > 2 * most > 8 * half > 0


def test_every_source_file_is_in_the_key(monkeypatch, tmp_path):
    file = tmp_path / "some" / "new" / "folder.py"
    file.parent.mkdir(parents=True)
    monkeypatch.setattr(cache, "files", lambda package: tmp_path)
    versions = set()
    for text in ("a = 1", "a = 2"):
        file.write_text(text)
        versions.add(cache._code_version.__wrapped__())
    assert len(versions) == 2


@pytest.mark.parametrize("name", ["programme", "glwb_funds"])
def test_a_second_run_on_other_strategies_costs_and_seed_solves_nothing(
    name, small_study, tmp_path, monkeypatch
):
    monkeypatch.setenv("GIMMEL_CACHE", str(tmp_path / "cache"))
    study = small_study(name, contract__term=4, simulation__horizon=0.25, simulation__paths=10)
    backtest.run(study, tmp_path / "first", report=False, workers=1)
    control._error.cache_clear()
    monkeypatch.delattr(Grid, "earlier")
    keys = {
        "simulation.seed": 9,
        "instruments.swap10.cost": 0.001,
        f"strategies.{study.strategies[-1].name}.band": 0.1,
    }
    assert backtest.run(study, tmp_path / "second", keys, report=False, workers=1).manifest["seed"] == 9


def test_an_entry_that_is_not_plain_data_is_never_loaded(solves):
    assert cache.cached("a path", lambda: PurePosixPath("first")).name == "first"
    assert cache.cached("a path", lambda: PurePosixPath("second")).name == "second"
    assert [cache.cached("a number", lambda n=n: (n, np.float64(n))) for n in (1, 2)] == [(1, 1.0)] * 2


def test_a_second_run_on_moving_curves_solves_nothing(solves, small_study, monkeypatch):
    def pnl(**changes):
        moving = {"market__real_world": {"preset": "us"}, "contract__term": 1, "simulation__horizon": 0.25}
        plan = prepare([small_study(**moving, strategies=[{"name": "a", "type": "delta"} | changes])])
        valuation_check(plan, map)
        return simulate(plan, np.arange(8), Recording())[0].totals["liability_pnl"]

    first, again = pnl(), []
    monkeypatch.setattr(cache, "count_solve", lambda: again.append(1))
    assert np.array_equal(pnl(hedge_ratio=0.5), first)
    assert len(solves) >= 4
    assert not again
