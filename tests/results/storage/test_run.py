import json
from dataclasses import asdict

import pandas as pd
import polars as pl
import pytest

import results
from results import ResultsError
from results.storage import store
from results.storage.manifest import Reporting
from results.storage.output import Output

PART = "ledger/part-1.parquet"


@pytest.fixture
def folder(tmp_path):
    # Brackets and an equals sign mean something to Polars in a path.
    folder = tmp_path / "seed=1" / "run [a]"
    with Output(folder, []) as output:
        for number, name in enumerate(["paths.parquet", "ledger/part-0.parquet", PART]):
            output.write(name, store.to_parquet(pl.DataFrame({"strategy": "a", "path": [number]})))
        manifest = {"format_version": 1, "status": "complete", "strategies": ["a"], "files": output.files}
        output.write(store.MANIFEST, store.to_json(manifest))
        output.write(store.SUMMARY, store.to_json({"paths": 3, "reporting": asdict(Reporting())}))
    return folder


def test_tables_come_as_polars_or_pandas(folder):
    run = results.load(folder)
    assert (run.strategies, run.summary) == (["a"], {"paths": 3, "reporting": asdict(Reporting())})
    assert run.ledger().rows() == run.scan("ledger").collect().rows() == [("a", 1), ("a", 2)]
    assert isinstance(run.paths(pandas=True), pd.DataFrame)
    assert run.table("gimmel_map") is None
    with pytest.raises(ResultsError, match="Use one of ledger, paths"):
        run.scan("legder")
    with pytest.raises(ResultsError, match=r"simulation\.monthly_paths"):
        run.monthly()


@pytest.mark.parametrize(
    ("harm", "message"),
    [
        (lambda data: None, "is missing"),
        (lambda data: data[:-9], r"is damaged \(.* bytes"),
        (lambda data: data[:20] + bytes([data[20] ^ 1]) + data[21:], r"is damaged \(its checksum"),
    ],
)
def test_a_damaged_or_missing_part_is_named(folder, harm, message):
    data = harm((folder / PART).read_bytes())
    (folder / PART).unlink()
    if data:
        (folder / PART).write_bytes(data)
    with pytest.raises(ResultsError, match=f"{PART} {message}"):
        results.load(folder)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"format_version": 99}, "format 99.*Upgrade"),
        ({"status": "incomplete"}, "incomplete.*--resume"),
        ({"files": None}, "not the manifest of a run"),
    ],
)
def test_a_run_that_cannot_be_trusted_is_refused(folder, change, message):
    file = folder / store.MANIFEST
    file.write_text(json.dumps(json.loads(file.read_text()) | change))
    with pytest.raises(ResultsError, match=message):
        results.load(folder)


@pytest.mark.parametrize("text", ["", '{"format_ver', "[1]"])
def test_a_damaged_manifest_is_named(folder, text):
    (folder / store.MANIFEST).write_text(text)
    with pytest.raises(ResultsError, match=r"manifest\.json is damaged"):
        results.load(folder)


def test_a_place_without_a_run_is_explained(folder):
    for place in (folder.parent, folder / "nowhere", folder / "paths.parquet"):
        with pytest.raises(ResultsError, match="holds no run"):
            results.load(place)


def test_files_can_be_added_and_the_runs_own_not_replaced(folder):
    run = results.load(folder)
    run.write("report.html", "<p>±</p>")
    assert (folder / "report.html").read_text(encoding="utf-8") == "<p>±</p>"
    with pytest.raises(ResultsError, match="part of the run"):
        run.write("paths.parquet", b"")


def test_every_public_name_resolves():
    assert all(getattr(results, name) for name in results.__all__)
    assert not hasattr(results, "nothing")
