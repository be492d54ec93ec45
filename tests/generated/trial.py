"""One generated study under test: its runs, and the comparisons that were made on them."""

import io
import json
import random
from collections import Counter
from contextlib import redirect_stderr, redirect_stdout
from functools import cached_property

import numpy as np
import tomli_w

import backtest
from backtest.cli import main

ROUNDING = 1e-9
"""Of the bases. The same arithmetic in another order differs by about 1e-15 a step."""
GRID = 5e-4
"""Of the bases, between two readings of one grid. The default grid promises 1 bp, at a sixth of the step."""

UNHEDGED = {"strategies": [{"name": "none", "type": "unhedged"}], "statutory": None, "gaap": None}
"""Overrides that spare the work of hedging, where only the liability matters."""


class Trial:
    def __init__(self, draft):
        self.draft, self.keys, self.folder, self.amount = draft, draft.keys, draft.folder, draft.amount
        self.rng = random.Random(draft.seed)
        self.figures = 0
        """How many have been compared. An invariant that compares none was not exercised."""
        self.notes = Counter()
        """Which of their cases the invariants met."""
        self.file = self.folder / "study.toml"
        self.file.write_text(tomli_w.dumps(self.keys), encoding="utf-8")

    def run_with(self, overrides, name="other"):
        out = self.folder / name
        return backtest.run(self.file, out, overrides, workers=1, report=False, overwrite=True)

    @cached_property
    def study(self):
        return backtest.load_study(self.file)

    @cached_property
    def run(self):
        return self.run_with({}, "run")

    @cached_property
    def ledger(self):
        return self.run.ledger()

    @cached_property
    def valuation(self):
        return backtest.value(self.file)

    def command(self, *arguments, status=(0,)):
        """What `gimmel` prints, and as plain data with --json."""
        printed, errors, ended = io.StringIO(), io.StringIO(), 0
        try:
            with redirect_stdout(printed), redirect_stderr(errors):
                main([str(argument) for argument in arguments])
        except SystemExit as stop:
            ended = stop.code or 0
        assert ended in status, f"gimmel {arguments[0]} ended with {ended}: {errors.getvalue()}"
        if ended == 2:
            return errors.getvalue()
        return json.loads(printed.getvalue()) if "--json" in arguments else printed.getvalue()

    def at_most(self, what, found, bound):
        found, bound = np.broadcast_arrays(np.asarray(found, float), np.asarray(bound, float))
        self.figures += found.size
        if not (found <= bound).all():
            worst = np.unravel_index(np.nan_to_num(found - bound, nan=np.inf).argmax(), found.shape)
            where = f" at {tuple(map(int, worst))} of {found.shape}" if worst else ""
            raise AssertionError(f"{what} is {found[worst]:.6g}{where}, and may be {bound[worst]:.6g}")

    def same(self, what, found, expected, share=ROUNDING, plus=0.0):
        """The two are within this share of the bases, and `plus`."""
        found, expected = np.asarray(found, float), np.asarray(expected, float)
        assert expected.ndim == 0 or found.shape == expected.shape, f"{what}: the shapes differ"
        shown = f" ({found:.6g} for {expected:.6g})" if found.ndim == 0 else ""
        self.at_most(f"the error in {what}{shown}", np.abs(found - expected), share * self.amount + plus)

    def same_tables(self, what, found, expected, share=ROUNDING):
        """In every column of numbers. A Greek or a holding can be far above the bases, and rounds more."""
        for name, kind in expected.schema.items():
            if kind.is_numeric():
                column = expected[name].fill_null(0).to_numpy()
                self.same(
                    f"{what}: {name}", found[name].fill_null(0), column, share, ROUNDING * np.abs(column)
                )


def by_date(ledger, strategy):
    """One strategy's columns, as arrays of (paths, dates)."""
    rows = ledger.filter(strategy=strategy).sort("path", "step")
    return {name: rows[name].to_numpy().reshape(rows["path"].n_unique(), -1) for name in rows.columns}
