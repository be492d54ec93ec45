import os
import subprocess
import sys
from contextlib import closing
from pathlib import Path

import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import backtest
import results
from backtest.base import copies
from backtest.runner.scheduling import open_workers
from backtest.runner.workers import Processes
from backtest.study.bundled import bundled_study
from market_data.base.threads import single_threaded_blas
from results.processes import CAN_FORK

pytestmark = pytest.mark.skipif(not CAN_FORK, reason="only Linux copies processes")
HOME = os.getpid()


@pytest.fixture
def workers(monkeypatch):
    monkeypatch.setattr(copies, "any_loaded", lambda: False)
    monkeypatch.setattr(copies.OWN_PROCESS, "is_set", lambda: True)
    with closing(Processes(3)) as pool:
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
    others = squares(workers, lambda: None) - {HOME}
    assert len(others) == 2
    assert not any(Path(f"/proc/{copy}").exists() for copy in others)


@pytest.mark.parametrize("fault", [lambda: 1 / 0, lambda: os.kill(os.getpid(), 9)])
def test_what_a_copy_fails_at_is_done_here(workers, fault):
    assert squares(workers, fault) == {HOME}


def test_a_users_code_stays_in_this_process(workers, monkeypatch):
    monkeypatch.setattr(copies, "any_loaded", lambda: True)
    assert squares(workers, lambda: None) == {HOME}


def test_many_solves_come_back_in_order_and_a_callers_process_is_not_copied(workers, monkeypatch):
    def solve(item):
        subprocess.run(["sleep", "0.03"], check=True)
        return item, os.getpid()

    found, where = zip(*workers.map(solve, range(copies.MANY)), strict=True)
    assert (found, len(set(where))) == (tuple(range(copies.MANY)), 3)
    monkeypatch.setattr(copies.OWN_PROCESS, "is_set", lambda: False)
    assert {own for _, own in workers.map(solve, range(copies.MANY))} == {HOME}


@pytest.mark.parametrize(("name", "key"), [("demo", "contract.term=1"), ("book", "book.check_policies=12")])
def test_the_command_gives_the_figures_of_one_thread(tmp_path, name, key):
    keys = [key, "simulation.horizon=0.5", "simulation.paths=300"]
    keys += ["valuation={moneyness_step=0.04,variance_nodes=8,rate_nodes=4}"]
    command = [
        sys.executable,
        "-c",
        "from backtest.cli import program; program()",
        "run",
        bundled_study(name),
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
        backtest.run(bundled_study(name), None, keys, workers=1, report=False),
    )
    assert all(apart.table(own).equals(alone.table(own)) for own in ("paths", "monthly", "ledger"))
    assert apart.summary == alone.summary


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
