import os
import subprocess
import sys
from contextlib import closing
from pathlib import Path

import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import backtest
import results
from backtest.runner import processes
from backtest.runner.scheduling import open_workers
from backtest.study.bundled import bundled_study
from market_data.base.threads import single_threaded_blas
from results.processes import CAN_FORK

pytestmark = pytest.mark.skipif(not CAN_FORK, reason="only Linux copies processes")
HOME = os.getpid()


@pytest.fixture
def workers(monkeypatch):
    monkeypatch.setattr(processes, "any_loaded", lambda: False)
    with closing(processes.Processes(3)) as pool:
        yield pool


def squares(workers, in_a_copy):
    def task(shared, item, progress):
        if os.getpid() != HOME:
            in_a_copy()
        # Long enough for every worker to be needed.
        subprocess.run(["sleep", "0.05"], check=True)
        progress(shared)
        return item**2, os.getpid()

    done = []
    found, where = zip(*workers.stream(task, 2, range(9), done.append), strict=True)
    assert (sorted(found), sum(done)) == ([n**2 for n in range(9)], 18)
    return set(where)


def test_copies_share_the_work_and_end_with_it(workers):
    copies = squares(workers, lambda: None) - {HOME}
    assert len(copies) == 2
    assert not any(Path(f"/proc/{copy}").exists() for copy in copies)


@pytest.mark.parametrize("fault", [lambda: 1 / 0, lambda: os.kill(os.getpid(), 9)])
def test_what_a_copy_fails_at_is_done_here(workers, fault):
    assert squares(workers, fault) == {HOME}


def test_a_users_code_stays_in_this_process(workers, monkeypatch):
    monkeypatch.setattr(processes, "any_loaded", lambda: True)
    assert squares(workers, lambda: None) == {HOME}


def test_the_command_gives_the_figures_of_one_thread(tmp_path):
    keys = ["contract.term=1", "simulation.paths=300", "valuation.moneyness_step=0.02"]
    command = [
        sys.executable,
        "-c",
        "from backtest.cli import program; program()",
        "run",
        bundled_study("demo"),
    ]
    command += [
        "--out",
        tmp_path,
        "--no-report",
        "--workers=3",
        "--chunk-size=70",
        *(f"--set={k}" for k in keys),
    ]
    subprocess.run(command, check=True, capture_output=True)
    apart, alone = (
        results.load(tmp_path),
        backtest.run(bundled_study("demo"), None, keys, workers=1, report=False),
    )
    assert all(apart.table(name).equals(alone.table(name)) for name in ("paths", "monthly", "ledger"))


def test_workers_have_one_blas_thread_and_the_caller_gets_its_own_back():
    def counts(_=None):
        return {own["num_threads"] for own in threadpool_info() if own["user_api"] == "blas"}

    with single_threaded_blas():
        pass
    with threadpool_limits(2, "blas"):
        before = counts()
        with open_workers(2) as pool:
            assert pool.map(counts, range(4)) == [{1}] * 4
        assert counts() == before
