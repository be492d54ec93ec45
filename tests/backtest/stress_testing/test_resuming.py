import pytest

from backtest.cli import main
from backtest.runner.batch import Batch
from backtest.runner.running import run
from backtest.stress_testing import passes
from backtest.stress_testing.running import stress
from market_data.base.errors import InputError
from results import ResultsError, load_stress
from strategies import Strategy

KEYS = {
    "simulation.paths": 300,
    "contract.term": 1.5,
    "stress.sweep": {"lapse.slope": [3, 9]},
    "stress.reverse": {"cte_limit": 2.0, "highest": 6},
}
SHARE = [0.5]


class Partial(Strategy):
    instruments = ("index",)

    def target(self, view):
        return {"index": SHARE[0] * view.liability.delta}


@pytest.fixture
def interrupt(monkeypatch):
    """Ctrl-C comes after the first task of the pass with this number. Gives what is saved from then on."""
    keep, saved, stops = Batch._keep, [], []

    def watched(batch, stage, task, pieces):
        keep(batch, stage, task, pieces)
        saved.extend((stage, case, path) for case in task.cases for path in task.paths)
        if stops and len({receipt["stage"].rstrip("q") for receipt in batch._receipts.values()}) >= stops[0]:
            stops.clear()
            raise KeyboardInterrupt

    def after(*count):
        stops[:] = count
        saved.clear()
        return saved

    monkeypatch.setattr(Batch, "_keep", watched)
    return after


def test_a_stress_test_resumes_to_the_same_bits_and_runs_nothing_twice(study_file, tmp_path, interrupt):
    saved = interrupt()
    unbroken = stress(study_file, overrides=KEYS, workers=1, report=False)
    whole, done = sorted(saved), []
    # The fourth pass then belongs to the search, whose cells depend on the earlier results.
    assert any(found["status"] == "breach" for found in unbroken.manifest["breaches"])
    for count, chunk_size in ((1, 110), (2, 170), (4, None)):
        interrupt(count)
        with pytest.raises(KeyboardInterrupt) as stop:
            stress(study_file, tmp_path, KEYS, chunk_size=chunk_size, workers=1, resume=True)
        assert "--resume" in stop.value.__notes__[0]
        done += saved
    with pytest.raises(ResultsError, match=r"no finished stress test.*with --resume"):
        load_stress(tmp_path)
    interrupt()
    for _ in range(2):
        resumed = stress(study_file, tmp_path, KEYS, workers=2, resume=True, report=False)
        assert resumed.manifest | {"created": ""} == unbroken.manifest | {"created": ""}
    assert sorted(done + saved) == whole
    assert sorted(file.name for file in tmp_path.iterdir()) == [
        ".gimmel-output",
        "stress.json",
        "stress.parquet",
    ]


def test_a_finished_pass_is_not_valued_again_and_a_damaged_task_is_run_again(
    study_file, tmp_path, interrupt, monkeypatch
):
    keys = {"simulation.paths": 20, "stress.sweep": {"lapse.slope": [3, 9]}}
    monkeypatch.setattr(passes, "SURFACE_BYTES", 0)
    interrupt(3)
    with pytest.raises(KeyboardInterrupt):
        stress(study_file, tmp_path, keys, workers=1)
    max(tmp_path.glob(".chunks/*.npz"), key=lambda file: file.stat().st_mtime_ns).write_bytes(b"half")
    valued, prepare = [], passes.prepare

    def watched(studies, mapper):
        valued.extend(study.lapse.slope for study in studies if mapper is not passes._unsolved)
        return prepare(studies, mapper)

    monkeypatch.setattr(passes, "prepare", watched)
    resumed = stress(study_file, tmp_path, keys, resume=True, report=False)
    assert valued == [6, 9]
    assert resumed.table().equals(stress(study_file, None, keys, report=False).table())


def test_resuming_other_work_is_refused_and_changes_nothing(study_file, tmp_path, interrupt, monkeypatch):
    own = {"strategies": {"partial": Partial()}}
    interrupt(1)
    with pytest.raises(KeyboardInterrupt):
        stress(study_file, tmp_path, KEYS, **own)
    before = {file: file.read_bytes() for file in tmp_path.rglob("*") if file.is_file()}
    with pytest.raises(InputError, match=r"lapse\.slope was 6\.0 and is now 5\.0"):
        stress(study_file, tmp_path, KEYS | {"lapse.slope": 5.0}, resume=True, **own)
    with pytest.raises(InputError, match=r"manifest\.json is missing"):
        run(study_file, tmp_path, KEYS, resume=True, **own)
    monkeypatch.setitem(Partial.target.__globals__, "SHARE", [0.6])
    with pytest.raises(InputError, match="now give other figures"):
        stress(study_file, tmp_path, KEYS, resume=True, **own)
    assert {file: file.read_bytes() for file in tmp_path.rglob("*") if file.is_file()} == before


def test_the_command_says_how_to_carry_on(study_file, tmp_path, interrupt, capsys):
    command = ["stress", str(study_file), "--out", str(tmp_path), "--sweep", "lapse.slope=3", "--no-report"]
    interrupt(1)
    for flags, status, advised in (([], 130, True), ([], 2, True), (["--resume"], 0, False)):
        with pytest.raises(SystemExit) as stop:
            main(command + flags)
        assert (stop.value.code, "--resume" in capsys.readouterr().err) == (status, advised)
