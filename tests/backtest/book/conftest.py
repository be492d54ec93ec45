import pytest

from backtest.study.bundled import bundled_study
from backtest.study.loading import load_study

SMALL_GRID = {"moneyness_step": 0.05, "variance_nodes": 8, "rate_nodes": 4}


@pytest.fixture
def book_study(tmp_path):
    """The bundled book's study on a small grid, with another file, text or frame as its policies."""

    def make(policies, overrides=None, **keys):
        if isinstance(policies, str):
            file = tmp_path / f"policies{len(list(tmp_path.iterdir()))}.csv"
            file.write_text(policies)
            policies = file
        changes = {"book": {"file": policies, **keys}, "valuation": SMALL_GRID}
        return load_study(bundled_study("book"), changes | (overrides or {}))

    return make
