import importlib
import logging
import os
import queue
import socket
import sys
import threading
from datetime import date
from types import SimpleNamespace

import numpy as np
import polars as pl
import pytest

from backtest import optimise
from backtest.runner.batch import open_workers
from backtest.runner.provenance import versions
from backtest.runner.running import run
from backtest.stress_testing.running import stress
from backtest.study.bundled import bundled_study
from market_data.base.errors import InputError
from results.storage.folder import Folder
from strategies import Strategy

distributed = pytest.importorskip("distributed")

# Even without a dashboard a scheduler serves HTTP, by default on a fixed port.
LOOPBACK = {
    "host": "127.0.0.1",
    "dashboard_address": None,
    "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"},
}

HALF = """
from strategies import Strategy

def share():
    return 0.5

class Half(Strategy):
    instruments = ("index",)

    def target(self, view):
        return {"index": share() * view.liability.delta}
"""


@pytest.fixture(scope="module")
def fuse(tmp_path_factory):
    """While this file exists, the next worker to run the study's own strategy removes it and is killed."""
    return tmp_path_factory.mktemp("cluster") / "fuse"


@pytest.fixture(scope="module")
def client(fuse):
    with (
        distributed.LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            env={"KILL_IF_FILE": str(fuse)},
            local_directory=str(fuse.parent),
            **LOOPBACK,
        ) as cluster,
        distributed.Client(cluster, set_as_default=False) as connected,
    ):
        yield connected


def test_a_cluster_gives_the_same_bits_without_the_strategys_file(
    client, study, study_file, out, assert_same_figures, monkeypatch
):
    from backtest.runner import running

    prepare = running.prepare

    def prepare_without_the_file(*arguments, **options):
        study_file.with_name("hedge.py").unlink()
        return prepare(*arguments, **options)

    monkeypatch.setattr(running, "prepare", prepare_without_the_file)
    assert_same_figures(run(study(), out, scheduler=client.scheduler.address, chunk_size=70, report=False))


def test_classes_from_a_script_or_its_modules_reach_the_workers(client, study, out, tmp_path, monkeypatch):
    script = {"__name__": "__main__"}
    exec(HALF, script)
    (tmp_path / "beside_the_script.py").write_text(HALF)
    monkeypatch.syspath_prepend(tmp_path)
    module = importlib.import_module("beside_the_script")
    monkeypatch.setitem(sys.modules, "beside_the_script", module)
    own = {"script": script["Half"](), "module": module.Half()}
    totals = run(study(), out, strategies=own, scheduler=client, report=False).paths()
    for name in own:
        assert totals.filter(strategy=name)["pnl"].equals(totals.filter(strategy="mine")["pnl"])
    assert client.status == "running"


def test_work_is_done_in_other_processes_in_order(client):
    with open_workers(scheduler=client) as workers:
        found = workers.map(lambda item: (item, os.getpid()), range(6))
    assert [item for item, _ in found] == list(range(6))
    assert os.getpid() not in {process for _, process in found}


def test_a_strategys_error_on_a_worker_is_the_usual_message(client, study, out):
    class Broken(Strategy):
        def target(self, view):
            return {"index": 1 / 0}

    with pytest.raises(InputError, match=r"bad.*ZeroDivisionError"):
        run(study(), out, strategies={"bad": Broken()}, scheduler=client)


def test_what_cannot_travel_is_explained(client):
    with open_workers(scheduler=client) as workers, pytest.raises(InputError, match="cannot be sent"):
        workers.map(str, [threading.Lock()])


def test_a_worker_with_other_versions_is_refused(client, monkeypatch):
    older = versions() | {"numpy": "1.0"}
    monkeypatch.setattr("backtest.runner.cluster.versions", lambda: older)
    with open_workers(scheduler=client) as workers, pytest.raises(InputError, match=r"this machine has 1\.0"):
        workers.map(str, [1])


def test_a_worker_with_another_python_is_refused_before_any_code_is_sent(client, monkeypatch):
    other = versions() | {"python": "3.99.1"}
    monkeypatch.setattr("backtest.runner.cluster.versions", lambda: other)
    for sending in ("run", "submit"):
        monkeypatch.setattr(client, sending, None)
    message = rf"has Python 3\.{sys.version_info.minor} and this machine has 3\.99"
    with open_workers(scheduler=client) as workers, pytest.raises(InputError, match=message):
        workers.map(str, [1])


@pytest.mark.parametrize("command", [run, stress])
def test_work_on_a_cluster_resumes_and_is_rechecked_there(client, study, out, monkeypatch, command):
    class Elsewhere(Strategy):
        """Stands for workers whose figures are not this machine's."""

        instruments = ("index",)
        home = os.getpid()

        def target(self, view):
            return {"index": view.liability.delta * (1.0 if os.getpid() == self.home else 0.9)}

    publish, receipts = Folder._publish, []

    def interrupted(folder, draft, name):
        if name.startswith(".chunks/part") and name.endswith(".json"):
            receipts.append(name)
            if len(receipts) == 2:
                raise KeyboardInterrupt
        publish(folder, draft, name)

    small = study({"stress.sweep": {"hedge.costs.index": [0.002]}})
    options = {"strategies": {"elsewhere": Elsewhere()}, "scheduler": client, "report": False}
    monkeypatch.setattr(Folder, "_publish", interrupted)
    with pytest.raises(KeyboardInterrupt):
        command(small, out, chunk_size=120, **options)
    resumed, unbroken = command(small, out, resume=True, **options), command(small, **options)
    table = "paths.parquet" if command is run else "stress.parquet"
    assert resumed.manifest["files"][table] == unbroken.manifest["files"][table]


@pytest.mark.skipif(os.name != "posix", reason="needs SIGKILL")
def test_a_killed_worker_changes_nothing(client, fuse, study, out, assert_same_figures):
    before = set(client.run(os.getpid).values())
    fuse.touch()
    assert_same_figures(run(study(), out, scheduler=client, chunk_size=40, report=False))
    assert not fuse.exists()
    client.wait_for_workers(2, timeout=60)
    assert len(before - set(client.run(os.getpid).values())) == 1


def test_an_address_with_no_scheduler_is_explained(study, out, monkeypatch):
    monkeypatch.setattr("backtest.runner.cluster.PATIENCE", 0.3)
    with socket.socket() as silent:
        silent.bind(("127.0.0.1", 0))
        with pytest.raises(InputError, match="No Dask scheduler answers"):
            run(study(), out, scheduler=f"tcp://127.0.0.1:{silent.getsockname()[1]}")
    assert not out.exists()


def test_losing_the_scheduler_is_explained(tmp_path):
    with distributed.LocalCluster(n_workers=0, local_directory=str(tmp_path), **LOOPBACK) as cluster:

        class ClosesItWhenSent:
            def __reduce__(self):
                cluster.close()
                return int, ()

        with (
            distributed.Client(cluster.scheduler_address, timeout=1, set_as_default=False) as client,
            open_workers(scheduler=client) as workers,
            pytest.raises(InputError, match="cut off"),
        ):
            workers.map(str, [1, ClosesItWhenSent()])


def test_a_cluster_with_no_workers_left_says_so(tmp_path, monkeypatch):
    said = queue.SimpleQueue()
    monkeypatch.setattr("backtest.runner.cluster.WATCH", 0.01)
    # As in a script that has set up no logging, where Python writes warnings to standard error.
    monkeypatch.setattr(logging.getLogger("backtest"), "propagate", False)
    monkeypatch.setattr(sys, "stderr", SimpleNamespace(write=said.put, flush=lambda: None))
    with (
        distributed.LocalCluster(n_workers=0, local_directory=str(tmp_path), **LOOPBACK) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
        open_workers(scheduler=client),
    ):
        while "no workers left" not in (line := said.get(timeout=60)):
            pass
    assert "--resume" in line


def test_lots_on_a_replayed_curve_and_a_fit_are_the_same_on_a_cluster(client):
    days = pl.date_range(date(2001, 1, 1), date(2002, 6, 30), eager=True)
    walk = np.random.default_rng(2).standard_normal((3, len(days))).cumsum(axis=1)
    columns = {"equity": {"index": 100 * np.exp(0.01 * walk[0])}, "vix": {"vix": 20 * np.exp(0.01 * walk[1])}}
    columns["curve"] = {"3 Mo": 2 + 0.02 * walk[2], "10 Yr": 4 + 0.03 * walk[2]}
    history = {key: pl.DataFrame({"Date": days} | table) for key, table in columns.items()}
    keys = {"valuation": {"moneyness_step": 0.04, "variance_nodes": 10, "rate_nodes": 6}, "contract.term": 2}
    keys |= {"simulation.horizon": 0.5, "hedge.rebalances_per_year": 12}
    replay = keys | {
        "market.history": history | {"mode": "rolling", "dividend_yield": 0.0},
        "instruments.ladder": {"type": "put", "purchases_per_year": 4, "hold": "expiry"},
        "strategies": [{"name": "a", "type": "match", "params": {"delta": "index", "vega": "ladder"}}],
    }
    file, fit = bundled_study("gmab"), {"strategy": "delta", "parameters": ["hedge_ratio"], "report": False}
    here, there = (
        run(file, None, replay, scheduler=where, chunk_size=7, report=False) for where in (None, client)
    )
    assert here.paths().equals(there.paths())
    here, there = (
        optimise(file, None, keys | {"simulation.paths": 1200}, scheduler=where, **fit)
        for where in (None, client)
    )
    assert here.values == there.values
