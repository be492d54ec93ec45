"""Output to S3, against a moto server on this machine. `.ci/run` installs moto and s3fs."""

import os

import fsspec
import pytest

import results
from backtest.cli import main
from backtest.runner.batch import Batch

s3fs = pytest.importorskip("s3fs")
moto_server = pytest.importorskip("moto.server")


class Store:
    """A server that can go down, and come back with what it held."""

    def __init__(self):
        self.port, self.server = 0, None

    def start(self):
        self.server = moto_server.ThreadedMotoServer("127.0.0.1", self.port, verbose=False)
        self.server.start()
        self.port = self.server.get_host_and_port()[1]

    def stop(self):
        self.server.stop()


@pytest.fixture
def store(monkeypatch):
    for name in [name for name in os.environ if name.startswith("AWS_") or name.lower().endswith("_proxy")]:
        monkeypatch.delenv(name)
    monkeypatch.setenv("AWS_EC2_METADATA_DISABLED", "true")
    for name in ("AWS_CONFIG_FILE", "AWS_SHARED_CREDENTIALS_FILE"):
        monkeypatch.setenv(name, os.devnull)
    store = Store()
    store.start()
    settings = {"key": "dummy", "secret": "dummy", "endpoint_url": f"http://127.0.0.1:{store.port}"}
    settings["config_kwargs"] = {"retries": {"total_max_attempts": 1}}
    monkeypatch.setitem(fsspec.config.conf, "s3", settings)
    monkeypatch.setattr(s3fs.S3FileSystem, "retries", 1)
    store.files = s3fs.S3FileSystem(skip_instance_cache=True, use_listings_cache=False)
    store.files.mkdir("bucket")
    yield store
    store.files.rm("bucket", recursive=True)
    store.stop()


@pytest.fixture
def gimmel_run(study_file, capsys):
    def call(out, *flags):
        with pytest.raises(SystemExit) as stop:
            main(["run", str(study_file), "--out", out, "--no-report", "--chunk-size", "120", *flags])
        return stop.value.code, [
            line for line in capsys.readouterr().err.splitlines() if "HTTP/1.1" not in line
        ]

    return call


def test_a_mistyped_bucket_is_refused_and_not_created(store, gimmel_run):
    status, (message,) = gimmel_run("s3://buckte/run")
    assert status == 2 and 'there is no "buckte"' in message
    assert store.files.ls("") == ["bucket"]


def test_an_outage_says_to_resume_and_resuming_works(store, gimmel_run, monkeypatch, assert_same_figures):
    keep = Batch._keep

    def then_down(*arguments):
        keep(*arguments)
        store.stop()

    with monkeypatch.context() as patch:
        patch.setattr(Batch, "_keep", then_down)
        status, (message,) = gimmel_run("s3://bucket/run")
    assert status == 2 and "Check the connection" in message and "add --resume" in message
    store.start()
    assert gimmel_run("s3://bucket/run", "--resume")[0] == 0
    assert_same_figures(results.load("s3://bucket/run"))
    assert not store.files.exists("bucket/run/.gimmel-lock")
