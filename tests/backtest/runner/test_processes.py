"""Work that counts as long, and so goes to worker processes."""

import os
import signal
import subprocess
import sys
import time
from contextlib import suppress
from datetime import date

import numpy as np
import polars as pl
import psutil
import pytest

import backtest
import results
from backtest.base.processes import Processes
from backtest.engine.plan import prepare
from backtest.runner.tasks import Task, estimated_seconds
from backtest.study.bundled import bundled_study
from market_data.base.errors import InputError
from strategies import Strategy

SMALL = {"valuation": {"moneyness_step": 0.04, "variance_nodes": 8, "rate_nodes": 4}}

# It has no `__main__` guard.
SCRIPT = """
import sys
from backtest.base import workers
from backtest.cli import main

workers.LONG_SECONDS = workers.BRIEF_SECONDS = 0
main(sys.argv[1:])
"""


@pytest.fixture
def sent(monkeypatch, caplog):
    """All work counts as long. Lists the results that processes gave; threads must not have taken over."""
    for name in ("LONG_SECONDS", "BRIEF_SECONDS"):
        monkeypatch.setattr(f"backtest.base.workers.{name}", 0)
    found, result = [], Processes.result
    monkeypatch.setattr(Processes, "result", lambda *task: found.append(result(*task)) or found[-1])
    yield found
    assert not caplog.get_records("call")


def test_the_small_benchmark_is_short_and_ten_times_its_paths_are_long():
    plan = prepare([backtest.load_study(bundled_study("gmab"))], lambda solve, items: [None] * len(items))
    chunks = [Task((0,), range(5000))]
    assert estimated_seconds(plan, 2 * chunks) < backtest.base.workers.LONG_SECONDS
    assert estimated_seconds(plan, 20 * chunks) > backtest.base.workers.LONG_SECONDS


def test_a_replay_on_a_curve_with_a_strategy_from_python_has_the_bits_of_one_thread(sent):
    class Half(Strategy):
        instruments = ("index",)

        def target(self, view):
            return {"index": 0.5 * view.liability.delta}

    days = pl.date_range(date(2001, 1, 1), date(2002, 6, 30), eager=True)
    walk = np.random.default_rng(2).standard_normal((3, len(days))).cumsum(axis=1)
    columns = {"equity": {"index": 100 * np.exp(0.01 * walk[0])}, "vix": {"vix": 20 * np.exp(0.01 * walk[1])}}
    columns["curve"] = {"3 Mo": 2 + 0.02 * walk[2], "10 Yr": 4 + 0.03 * walk[2]}
    history = {key: pl.DataFrame({"Date": days} | table) for key, table in columns.items()}
    keys = SMALL | {"contract.term": 2, "simulation.horizon": 0.5, "hedge.rebalances_per_year": 12}
    keys["market.history"] = history | {"mode": "rolling", "dividend_yield": 0.0}
    options = {"strategies": {"half": Half()}, "chunk_size": 7, "report": False}
    alone, apart = (backtest.run(bundled_study("gmab"), None, keys, workers=n, **options) for n in (1, 2))
    assert sum(len(found[0].paths) for found in sent if isinstance(found, list)) == apart.manifest["paths"]
    assert all(apart.table(name).equals(alone.table(name)) for name in ("paths", "monthly", "ledger"))
    assert apart.summary == alone.summary


def test_a_stress_test_and_a_fit_have_the_bits_of_one_thread(study, sent):
    small = study(SMALL | {"stress.sweep": {"lapse.slope": [3, 9]}})
    alone, apart = (backtest.stress(small, workers=n, report=False).table() for n in (1, 2))
    assert sent and apart.equals(alone)
    sent.clear()
    options = {"strategy": "mine", "parameters": ["hedge_ratio"], "report": False}
    alone, apart = (backtest.optimise(small, workers=n, **options) for n in (1, 2))
    assert sent and (apart.values, apart.fresh) == (alone.values, alone.fresh)


def test_a_strategys_error_is_the_usual_message(study, sent):
    class Broken(Strategy):
        def target(self, view):
            return {"index": 1 / 0}

    with pytest.raises(InputError, match=r"bad.*ZeroDivisionError.*test_processes\.py, line"):
        backtest.run(study(SMALL), strategies={"bad": Broken()}, workers=2, chunk_size=120)


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals")
@pytest.mark.parametrize("stop", ["Ctrl-C", "kill"])
def test_a_stopped_script_leaves_no_worker_and_no_surfaces_and_resumes(
    study_file, tmp_path, out, assert_same_figures, stop
):
    (script := tmp_path / "script.py").write_text(SCRIPT)
    (scratch := tmp_path / "scratch").mkdir()
    process = psutil.Popen(
        [sys.executable, script, "run", study_file, "--out", out, "--workers=2", "--chunk-size=20"],
        env=os.environ | {"SLOW_AFTER_CHUNKS": "1", "TMPDIR": str(scratch)},
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    try:
        while len(list(out.glob(".chunks/*.json"))) < 2:
            assert process.poll() is None
            time.sleep(0.02)
        assert list(scratch.glob("*/work-*/shared"))
        if stop == "kill":
            process.kill()
        else:
            os.killpg(process.pid, signal.SIGINT)
        process.wait(60)
        # The pipe ends only when every worker has.
        said = process.communicate(timeout=60)[1]
    finally:
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
    assert not list(scratch.glob("*/work-*"))
    if stop == "Ctrl-C":
        assert (process.returncode, said.count("\n"), list(scratch.iterdir())) == (130, 1, [])
        assert "--resume" in said
    backtest.run(study_file, out, resume=True, report=False)
    assert_same_figures(results.load(out))
