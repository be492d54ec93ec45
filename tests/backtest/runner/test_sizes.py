import re

import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx

from backtest.engine.simulation import Recording
from backtest.runner.sizes import Sizes, choose_recording
from backtest.runner.tasks import CHUNK_RECORDS, Task, split, unfinished, within_memory
from backtest.study.schema import Simulation
from market_data.base.errors import InputError

BENCHMARK = Sizes.of(strategies=4, steps=520, horizon=10)


def test_the_benchmark_keeps_hundreds_of_monthly_paths_and_two_dozen_ledgers():
    recording = choose_recording(Simulation(), 10_000, BENCHMARK)
    assert recording.monthly >= 300
    assert recording.ledger == 24


@given(st.integers(1, 8), st.integers(1, 30), st.sampled_from([12, 52, 252]), st.integers(2, 30_000))
def test_a_default_run_stays_under_100_mb(strategies, years, per_year, paths):
    sizes = Sizes.of(strategies, years * per_year, years)
    recording = choose_recording(Simulation(), paths, sizes)
    assert recording.monthly >= 1
    assert sizes.output(paths, recording) < 100e6


def test_the_estimate_is_near_the_rows_that_a_run_stores_and_above_their_files(unbroken):
    sizes = Sizes.of(strategies=3, steps=12, horizon=1)
    tables = (unbroken.paths(), unbroken.monthly(), unbroken.ledger())
    stored = sum(8 * table.height * table.width for table in tables)
    estimate = sizes.output(240, recording := Recording(monthly=70, ledger=5))
    assert sizes.in_memory.output(240, recording) == approx(stored, rel=0.15)
    assert sum(file["bytes"] for file in unbroken.manifest["files"].values()) < estimate


def test_a_refusal_names_the_most_that_fits():
    with pytest.raises(InputError, match="ledger_paths") as refusal:
        choose_recording(Simulation(ledger_paths="all"), 100_000, BENCHMARK)
    most = int(re.search(r"to ([\d,]+) or less", str(refusal.value))[1].replace(",", ""))
    assert choose_recording(Simulation(ledger_paths=most), 100_000, BENCHMARK).ledger == most
    with pytest.raises(InputError):
        choose_recording(Simulation(ledger_paths=most + 1), 100_000, BENCHMARK)


@given(
    st.lists(st.integers(0, 3000), unique=True),
    st.none() | st.integers(1, 4000),
    st.integers(0, 3000),
    st.integers(1, 9),
    st.integers(0, 600),
)
def test_tasks_cover_each_unfinished_case_and_path_once_within_limits(edges, size, ledger, workers, relief):
    edges.sort()
    finished = [Task((1, 4), range(*pair)) for pair in zip(edges[::2], edges[1::2], strict=False)]
    recording = Recording(monthly=500, ledger=ledger)
    whole = split(range(5), range(3000), workers, 3, 1000, relief, size)
    tasks = list(unfinished(within_memory(whole, BENCHMARK, recording), finished))
    for case in range(5):
        paths = [path for task in tasks + finished if case in task.cases for path in task.paths]
        assert sorted(paths) == list(range(3000))
    for task in tasks:
        assert 1 <= len(task.paths) <= (size or 1000 + relief) and len(task.cases) <= 3
        assert BENCHMARK.recorded(task.paths, recording) <= CHUNK_RECORDS


@pytest.mark.parametrize(
    ("cases", "paths", "workers", "tasks", "size"),
    [
        (1, 10_000, 2, 2, 5000),
        (1, 12_000, 2, 4, 3000),
        (1, 40_000, 16, 16, 2500),
        (1, 10_000, 64, 4, 2500),
        (8, 10_000, 2, 2, 40_000),
        (8, 10_000, 8, 8, 10_000),
    ],
)
def test_workers_get_equal_shares(cases, paths, workers, tasks, size):
    assert [task.size for task in split(range(cases), range(paths), workers, 16, 5000)] == [size] * tasks
