import runpy

import numba
import pytest

LOOP = """
from market_data.base.compiled import kernel

@kernel
def scaled(x):
    return 1.5 * x
"""


@pytest.fixture
def load(tmp_path, monkeypatch):
    """A kernel as a new process finds it."""
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")
    (tmp_path / "loop.py").write_text(LOOP)
    return lambda: runpy.run_path(str(tmp_path / "loop.py"), run_name=__name__.partition(".")[0])["scaled"]


def other_constant(data):
    one_and_a_half, one_and_three_quarters = (
        bytes.fromhex("000000000000f83f"),
        bytes.fromhex("000000000000fc3f"),
    )
    return data.replace(one_and_a_half, one_and_three_quarters)


@pytest.mark.parametrize(
    ("suffix", "damage"),
    [("nbi", lambda data: b""), ("nbc", lambda data: data[:100]), ("nbc", other_constant)],
)
def test_a_damaged_cache_is_compiled_afresh_and_replaced(load, tmp_path, suffix, damage):
    load()(2.0)
    (file,) = tmp_path.glob(f"__pycache__/*.{suffix}")
    file.write_bytes(damage(file.read_bytes()))
    for hits in (0, 1):
        scaled = load()
        assert (scaled(2.0), scaled.stats.cache_hits.total()) == (3.0, hits)


def test_a_kernel_runs_with_nowhere_to_cache_it(load, tmp_path, monkeypatch):
    # A file in a folder's place stops root too.
    (tmp_path / "__pycache__").touch()
    for name in ("HOME", "XDG_CACHE_HOME"):
        monkeypatch.setenv(name, str(tmp_path / "__pycache__"))
    assert load()(2.0) == 3.0
