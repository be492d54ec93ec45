import os
import subprocess
import sys
import threading
from functools import partial
from types import SimpleNamespace

import numpy as np
import pandas as pd
import polars as pl
import pytest

from backtest.base.digest import digest
from strategies import Strategy


class Weighted(Strategy):
    def __init__(self, weights):
        self.weights, self.itself, self.lock = weights, self, threading.Lock()

    def target(self, view):
        return {}


def long_array(middle):
    return np.r_[np.zeros(5000), middle, np.zeros(5000)]


@pytest.mark.parametrize(
    "holding",
    [
        float,
        lambda x: [1.0, x],
        lambda x: {"a": (x,)},
        lambda x: {x, "b"},
        long_array,
        lambda x: pd.DataFrame({"w": long_array(x)}),
        lambda x: pl.Series(long_array(x)),
        lambda x: SimpleNamespace(layers=[np.array([[x]])]),
        lambda x: lambda delta: x * delta,
        lambda x: partial(max, x),
        lambda x: np.random.default_rng(int(x)),
        lambda x: type("Table", (), {"weights": [x]})(),
    ],
)
def test_whatever_a_strategy_holds_is_in_its_hash(holding):
    first, same, other = (digest(Weighted(holding(x))) for x in (1.0, 1.0, 2.0))
    assert first == same != other


def test_the_hash_is_the_same_in_every_process():
    script = (
        "from backtest.base.digest import digest; from strategies.built_in import MinimumVariance as M; "
        "print(digest([M(), M, {'a', 'b', 'c', 'd'}]))"
    )
    found = {
        subprocess.check_output([sys.executable, "-c", script], env=os.environ | {"PYTHONHASHSEED": seed})
        for seed in "12"
    }
    assert len(found) == 1
