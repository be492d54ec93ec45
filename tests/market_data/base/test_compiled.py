import runpy
import sys
import tempfile
import zipfile

import numba
import pytest

from market_data.base import compiled

LOOP = """
from market_data.base.compiled import kernel
from pieces import times

@kernel
def scaled(x):
    return times(x)
"""
PIECES = """
from market_data.base.compiled import inlined
from constants import FACTOR

@inlined
def times(x):
    return FACTOR * x
"""


@pytest.fixture
def load(tmp_path, monkeypatch):
    """A kernel as a new process finds it. It inlines a second file's code, which has a third's constant."""
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")
    monkeypatch.setattr(compiled, "_PACKAGES", ("pieces", "constants"))
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.syspath_prepend(tmp_path)
    for name, text in (("loop", LOOP), ("pieces", PIECES), ("constants", "FACTOR = 1.5")):
        (tmp_path / f"{name}.py").write_text(text)

    def forget():
        for name in compiled._PACKAGES:
            sys.modules.pop(name, None)

    def afresh():
        forget()
        compiled._text.cache_clear()
        monkeypatch.setattr(compiled, "_archives", {})
        return runpy.run_path(str(tmp_path / "loop.py"), run_name=__name__.partition(".")[0])["scaled"]

    yield afresh
    forget()


def call(scaled, x=2.0):
    """The result, and whether the cache gave the code."""
    result = scaled(x)
    compiled.keep_kernels()
    return result, bool(scaled.stats.cache_hits.total())


def other_constant(data):
    one_and_a_half, one_and_three_quarters = map(bytes.fromhex, ("000000000000f83f", "000000000000fc3f"))
    assert one_and_a_half in data
    return data.replace(one_and_a_half, one_and_three_quarters)


@pytest.mark.parametrize("damage", [lambda data: b"", lambda data: data[:100], other_constant])
def test_a_damaged_cache_is_compiled_afresh_and_replaced(load, tmp_path, damage):
    call(load())
    (file,) = tmp_path.glob("__pycache__/*")
    file.write_bytes(damage(file.read_bytes()))
    assert [call(load()), call(load())] == [(3.0, False), (3.0, True)]


@pytest.mark.parametrize(
    ("name", "text"), [("constants", "FACTOR = 2.5"), ("pieces", PIECES.replace("* x", "* x + 2"))]
)
def test_a_change_in_another_file_is_seen(load, tmp_path, name, text):
    call(load())
    (tmp_path / f"{name}.py").write_text(text)
    assert call(load()) == (5.0, False)


def test_processes_that_compile_at_once_leave_a_sound_cache(load, tmp_path):
    first, archives = load(), compiled._archives
    second = load()
    assert (first(2.0), second(4)) == (3.0, 6.0)
    for archive in (*archives.values(), *compiled._archives.values()):
        archive.store()
    assert [call(load(), 4), call(load(), 2.0)] == [(6.0, True), (3.0, False)]
    (file,) = tmp_path.glob("__pycache__/*")
    with zipfile.ZipFile(file) as archive:
        assert sum(name.endswith(".nbc") for name in archive.namelist()) == 2


def test_a_kernel_runs_with_nowhere_to_cache_it(load, tmp_path, monkeypatch):
    # A file in a folder's place stops root too.
    (tmp_path / "__pycache__").touch()
    for name in ("HOME", "XDG_CACHE_HOME"):
        monkeypatch.setenv(name, str(tmp_path / "__pycache__"))
    assert call(load()) == (3.0, False)


def test_a_kernel_runs_with_no_temporary_folder(load, tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "loop.py"))
    monkeypatch.setattr(compiled, "_scratch", compiled._scratch.__wrapped__)
    assert call(load()) == (3.0, False)
