import logging
import os
import pickle
import tempfile
import threading
import time
from concurrent.futures import CancelledError

import numpy as np
import psutil
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from backtest.base.workers import LONG_SECONDS, Workers, in_parallel
from market_data.base.errors import InputError
from market_data.base.sharing import Solved, load, save
from market_data.base.threads import single_threaded_blas

HOME = os.getpid()


@pytest.fixture
def scratch(tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    return lambda: [file for file in tmp_path.glob("gimmel-*") if "kernels" not in file.name]


def where(item):
    return os.getpid()


def test_a_stream_takes_on_work_only_as_results_are_taken():
    begun, found, reported = [], [], []

    def work(shared, item, progress):
        begun.append(item)
        progress(item)
        return shared + item

    with Workers(3) as workers:
        for item, result in workers.stream(work, 100, range(50), reported.append, 0.0):
            assert len(begun) - len(found) <= 6 and result == 100 + item
            found.append(item)
    assert sorted(found) == sorted(reported) == list(range(50))


def test_one_failure_stops_the_tasks_still_running():
    running, stopped = threading.Event(), threading.Event()

    def work(shared, item, progress):
        if item == "fails":
            running.wait(30)
            raise ValueError(item)
        running.set()
        with pytest.raises(CancelledError):
            for _ in range(3000):
                progress(1)
                stopped.wait(0.01)
        stopped.set()

    with pytest.raises(ValueError, match="fails"), Workers(2) as workers:
        list(workers.stream(work, None, ["endless", "fails"], lambda done: None, 0.0))
    assert stopped.is_set()


def test_processes_take_over_once_the_work_is_long_and_end_with_it(scratch):
    with Workers(2) as workers:
        assert workers.map(where, range(2), 0.3 * LONG_SECONDS) == [HOME] * 2
        others = set(in_parallel(where, range(2), 0.3 * LONG_SECONDS))
        assert HOME not in others and scratch()
        assert in_parallel(where, range(2)) == [HOME] * 2
        assert workers.map(lambda item: item**2, range(9), 1.0) == [item**2 for item in range(9)]
    assert not any(map(psutil.pid_exists, others)) and not scratch()
    assert in_parallel(where, range(2), LONG_SECONDS) == [HOME] * 2


def test_processes_map_shared_arrays_and_solve_each_thing_once(tmp_path):
    def work(shared, item, progress):
        def solve():
            (tmp_path / f"solved-by-{os.getpid()}").touch()
            return np.arange(2.0**18)

        # Each waits for the other, so both processes take part.
        (tmp_path / f"arrived-{item}").touch()
        while len(list(tmp_path.glob("arrived-*"))) < 2:
            time.sleep(0.01)
        progress(3)
        arrays = shared["array"], shared["levels"].get_or_solve(-1, solve)
        mapped = [type(array.base.base.obj).__name__ for array in arrays]
        return os.getpid(), mapped, [array.sum() for array in arrays]

    shared, reported = {"array": np.ones((512, 512)), "levels": Solved()}, []
    with Workers(2) as workers:
        found = [result for _, result in workers.stream(work, shared, [0, 1], reported.append, LONG_SECONDS)]
        assert shared["levels"].get_or_solve(-1, None)[-1] == 2**18 - 1
    assert len({HOME, *(process for process, *_ in found)}) == 3 and sum(reported) == 6
    assert [rest for _, *rest in found] == [[["mmap"] * 2, [2**18, 2**17 * (2**18 - 1)]]] * 2
    assert len(list(tmp_path.glob("solved-by-*"))) == 1
    assert shared["levels"].get_or_solve(5, lambda: "solved here") == "solved here"


def refuse():
    raise InputError("only there")


@pytest.mark.parametrize(
    ("shared", "warning"),
    [
        (threading.Lock().locked, "cannot pickle"),
        (lambda: os.kill(os.getpid(), 9), "a worker process ended"),
        (refuse, None),
    ],
)
def test_threads_do_what_processes_fail_at(shared, warning, caplog, scratch):
    def work(fault, item, progress):
        progress(2)
        if item == 3 and os.getpid() != HOME:
            fault()
        return item**2

    reported = []
    with caplog.at_level(logging.WARNING), Workers(2) as workers:
        found = list(workers.stream(work, shared, range(9), reported.append, LONG_SECONDS))
        assert workers.map(where, range(2), LONG_SECONDS) == [HOME] * 2
    assert (sorted(found), sum(reported)) == ([(item, item**2) for item in range(9)], 18)
    assert warning in caplog.text if warning else not caplog.text
    assert not scratch()


@pytest.mark.parametrize("mapped", [False, True])
def test_arrays_of_any_layout_come_back_from_a_file(tmp_path, mapped):
    table = np.arange(2.0**18).reshape(512, -1)
    arrays = [np.arange(3, dtype=np.int8), table, table.T, table[::2, ::3], np.empty((0, 4)), np.array(["a"])]
    save(tmp_path / "file", arrays)
    for found, array in zip(load(tmp_path / "file", mapped), arrays, strict=True):
        assert np.array_equal(found, array) and found.dtype == array.dtype
        assert found.flags.aligned and found.flags.writeable
        found[...] = 0
    assert np.array_equal(load(tmp_path / "file")[1], table)


def test_a_copy_for_another_machine_keeps_what_is_solved():
    levels = Solved()
    levels.get_or_solve(2, lambda: "first")
    copy = pickle.loads(pickle.dumps(levels))
    assert [copy.get_or_solve(number, lambda: "second") for number in (2, 3)] == ["first", "second"]


def test_workers_have_one_blas_thread_and_the_caller_gets_its_own_back():
    def counts(_=None):
        return {library["num_threads"] for library in threadpool_info() if library["user_api"] == "blas"}

    with single_threaded_blas():
        pass
    with threadpool_limits(2, "blas"):
        before = counts()
        assert in_parallel(counts, range(4)) == [{1}] * 4
        assert counts() == before
