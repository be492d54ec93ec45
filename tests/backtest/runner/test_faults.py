import errno
import json
import os
import signal
import subprocess
import sys
import time
from contextlib import contextmanager

import pytest

import results
from backtest.runner.batch import Batch
from backtest.runner.running import run
from market_data.base.errors import InputError
from results import ResultsError
from results.storage.folder import Folder
from strategies import Strategy

GIMMEL = [sys.executable, "-c", "from backtest.cli import main; main()"]
RATIO = [0.5]

posix = pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals and limits")


class Scaled(Strategy):
    instruments = ("index",)

    def __init__(self, scale=1.0):
        self.scale = scale

    def target(self, view):
        return {"index": self.scale * RATIO[0] * view.liability.delta}


@pytest.fixture
def simulated(monkeypatch):
    """The paths that this process has run as chunks to keep."""
    paths, keep = [], Batch._keep

    def watched(batch, stage, task, pieces):
        paths.extend(task.paths)
        keep(batch, stage, task, pieces)

    monkeypatch.setattr(Batch, "_keep", watched)
    return paths


@pytest.fixture
def fill_disk(study, out, monkeypatch):
    """Runs the study in chunks of 60 on a disk that is full by the time of one file."""

    def until(full_at, **options):
        publish = Folder._publish

        def limited(folder, draft, name):
            if name == full_at:
                raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
            publish(folder, draft, name)

        with monkeypatch.context() as patch, pytest.raises(ResultsError, match="No space left") as failure:
            patch.setattr(Folder, "_publish", limited)
            run(study(), out, workers=1, chunk_size=60, **options)
        return str(failure.value)

    return until


@contextmanager
def stalled_run(study_file, out):
    """A `gimmel run` process that has finished two chunks of 60 paths and crawls through the third."""
    command = [*GIMMEL, "run", study_file, "--out", out, "--workers", "1", "--chunk-size", "60"]
    environment = {**os.environ, "SLOW_AFTER_CHUNKS": "2"}
    # A process started in the background inherits an order to ignore Ctrl-C.
    process = subprocess.Popen(
        command,
        env=environment,
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    try:
        deadline = time.monotonic() + 120
        while not (out / ".chunks/part-run-0-00000060.json").exists():
            assert process.poll() is None and time.monotonic() < deadline
            time.sleep(0.02)
        yield process
    finally:
        process.kill()
        process.communicate()


def assert_incomplete(out):
    assert json.loads((out / "manifest.json").read_text())["status"] == "incomplete"
    with pytest.raises(ResultsError, match=r"incomplete.*--resume"):
        results.load(out)


@posix
@pytest.mark.parametrize("name", ["SIGINT", "SIGTERM", "SIGKILL"])
def test_a_stopped_run_keeps_its_chunks_and_resumes(study_file, out, simulated, assert_same_figures, name):
    with stalled_run(study_file, out) as process:
        for options in ({}, {"overwrite": True}, {"resume": True}):
            with pytest.raises(ResultsError, match="Another command is writing"):
                run(study_file, out, **options)
        process.send_signal(getattr(signal, name))
        status, said = process.wait(60), process.stderr.read()
    if name != "SIGKILL":
        assert status == 130 and not (out / ".gimmel-lock").exists()
        assert "--resume" in said and "Traceback" not in said
    assert_incomplete(out)
    assert not (out / "paths.parquet").exists()
    with pytest.raises(ResultsError, match="--resume to finish"):
        run(study_file, out)

    simulated.clear()
    run(study_file, out, resume=True, chunk_size=50, report=False)
    assert sorted(simulated) == list(range(120, 240))
    assert_same_figures(results.load(out))
    assert [file.name for file in out.glob(".*")] == [".gimmel-output"]


@pytest.mark.parametrize(
    ("full_at", "kept"),
    [
        ("ledger/part-00000000.parquet", 0),
        (".chunks/part-run-0-00000060.json", 60),
        ("paths.parquet", 240),
        ("summary.json", 240),
        ("ledger/part-worst.parquet", 240),
    ],
)
def test_after_a_full_disk_a_run_resumes(
    study, out, fill_disk, simulated, assert_same_figures, full_at, kept
):
    message = fill_disk(full_at)
    assert f"{kept} paths kept" in message or not kept
    assert_incomplete(out)
    simulated.clear()
    run(study(), out, resume=True, chunk_size=45, report=False)
    assert sorted(simulated) == list(range(kept, 240))
    assert_same_figures(results.load(out))
    assert {f"monthly/{file.name}" for file in out.glob("monthly/*")} < set(
        results.load(out).manifest["files"]
    )


@posix
def test_a_write_that_the_system_cuts_short_ends_in_one_message(study_file, out, assert_same_figures):
    # Each chunk's files fit under this limit, and paths.parquet does not.
    limit = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (60_000, 60_000)); "
    command = [*GIMMEL[:2], limit + GIMMEL[2], "run", study_file, "--out", out, "--chunk-size", "3"]
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    assert done.returncode == 2
    assert done.stderr.count("\n") == 1 and "240 paths kept" in done.stderr
    assert_incomplete(out)
    assert_same_figures(run(study_file, out, resume=True, report=False))


def test_a_damaged_chunk_is_run_again(study, out, fill_disk, simulated, assert_same_figures):
    fill_disk("paths.parquet")
    (out / "monthly/part-00000060.parquet").write_bytes(b"half")
    (out / ".chunks/part-run-0-00000180.json").write_text('{"sta')
    simulated.clear()
    assert_same_figures(run(study(), out, resume=True, report=False))
    assert sorted(simulated) == [*range(60, 120), *range(180, 240)]


def test_resuming_a_changed_study_or_input_is_refused(study, study_file, out, fill_disk):
    fill_disk("paths.parquet")
    before = {file: file.read_bytes() for file in out.rglob("*") if file.is_file()}
    with pytest.raises(InputError, match=r"lapse\.slope was 6\.0 and is now 5\.0"):
        run(study({"lapse.slope": 5.0}), out, resume=True)
    with study_file.with_name("hedge.py").open("a") as code:
        code.write("# changed")
    with pytest.raises(InputError, match=r"hedge\.py has changed"):
        run(study(), out, resume=True)
    assert {file: file.read_bytes() for file in out.rglob("*") if file.is_file()} == before


def test_resuming_with_changed_python_code_is_refused(study, out, fill_disk, monkeypatch):
    fill_disk("paths.parquet", strategies={"scaled": Scaled()})
    with pytest.raises(InputError, match='strategy "scaled" has changed'):
        run(study(), out, strategies={"scaled": Scaled(0.9)}, resume=True)
    monkeypatch.setitem(Scaled.target.__globals__, "RATIO", [0.6])
    with pytest.raises(InputError, match="now give other figures"):
        run(study(), out, strategies={"scaled": Scaled()}, resume=True)


def test_another_processors_rounding_is_not_taken_for_a_change_of_code(study, out, fill_disk, monkeypatch):
    fill_disk("paths.parquet", strategies={"scaled": Scaled()})
    monkeypatch.setitem(Scaled.target.__globals__, "RATIO", [0.5 + 1e-13])
    resumed = run(study(), out, strategies={"scaled": Scaled()}, resume=True, report=False)
    assert resumed.manifest["status"] == "complete"


def test_a_run_that_an_earlier_version_began_is_refused_and_can_be_started_again(
    study, out, fill_disk, assert_same_figures
):
    fill_disk("paths.parquet")
    receipt = {"start": 0, "stop": 60, "counts": {}, "worst": [], "files": {}}
    (out / ".chunks/part-00000000.json").write_text(json.dumps(receipt))
    with pytest.raises(InputError, match=r"an earlier version of Gimmel began it.*--overwrite"):
        run(study(), out, resume=True)
    assert_same_figures(run(study(), out, overwrite=True, report=False))


def test_resuming_without_the_manifest_is_refused(study, out, fill_disk):
    fill_disk("paths.parquet")
    (out / "manifest.json").unlink()
    with pytest.raises(InputError, match=r"manifest\.json is missing"):
        run(study(), out, resume=True)


def test_resume_starts_a_run_not_begun_and_leaves_a_complete_one(study, out, simulated, assert_same_figures):
    for _ in range(2):
        assert_same_figures(run(study(), out, resume=True, report=False))
    assert len(simulated) == 240
