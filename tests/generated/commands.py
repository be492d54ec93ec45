"""Each command, checked on its figures against the study's own run. A study takes one, in turn."""

import html
import json
import re

import numpy as np
import polars as pl
from choices import often
from trial import ROUNDING, by_date

import backtest
import results
from results.effectiveness.runs import FEWEST_PERIODS


def _settings(overrides):
    return [text for key, value in overrides.items() for text in ("--set", f"{key}={json.dumps(value)}")]


def _pnl(run, strategy):
    return run.paths().filter(strategy=strategy)["pnl"].to_numpy()


def value(trial):
    """The value is the benefits less the income, and its page can be written."""
    printed = trial.command("value", trial.file, "--out", trial.folder / "value.html", "--json")
    for basis in ("no_lapse", "static", "dynamic"):
        parts = printed[basis]
        trial.same(f"the {basis} value", parts["value"], getattr(trial.valuation, basis)["value"])
        net = parts["benefits"] - parts["fees"] - parts["surrender_charges"]
        trial.same(f"the parts of the {basis} value", net, parts["value"])


def run(trial):
    """A manifest repeats its run, on any chunks and workers."""
    out = trial.folder / "again"
    options = ("--out", out, "--no-report", "--chunk-size", 2, "--workers", 2)
    trial.command("run", f"{trial.run.location}/manifest.json", *options)
    again = results.load(out)
    trial.same_tables("the repeated ledger", again.ledger(), trial.ledger, 0.0)
    assert again.manifest["warnings"] == trial.run.manifest["warnings"], "the repeated run warns otherwise"


def stress_section(trial):
    """One part of a stress test that applies to the study."""
    draft = trial.draft
    sweeps = [{"hedge.costs.index": [0.0, 0.002]}, {"market.variance.theta": [0.03, 0.05]}]
    sections = [{"sweep": trial.rng.choice(sweeps)}, {"standard": ["lapse"]}]
    if draft.get("lapse"):
        sections += [{"standard": ["matrix"], "matrix": ["level_up"]}, {"standard": ["lapse", "solvency"]}]
    if draft.simulated:
        sections += [{"standard": ["market"]}] * 2
    return trial.rng.choice(sections)


def stress(trial):
    """A cell is the separate run of the study with the cell's keys."""
    out, hedge = trial.folder / "stress", trial.keys["strategies"][1]
    shared = {"strategies": [{"name": "hedge", "type": "delta", "greeks": hedge.get("greeks", "dynamic")}]}
    study = backtest.load_study(trial.file, shared | {"stress": stress_section(trial), "statutory": None})
    table = backtest.stress(study, out, workers=1, report=False).table()
    cells = {
        cell: json.loads(keys) for cell, keys in table["cell", "keys"].unique(maintain_order=True).rows()
    }
    if trial.draft.get("book.cohorts"):
        # Cells keep the unstressed model points, where a run matches them to its own lapses and market.
        cells = {c: keys for c, keys in cells.items() if not {"lapse", "market.variance.theta"} & set(keys)}
    for cell in trial.rng.sample(list(cells), min(len(cells), 2)):
        separate = backtest.run(
            study, trial.folder / "cell", cells[cell], workers=1, report=False, overwrite=True
        )
        figures = dict(table.filter(cell=cell)["measure", "value"].rows())
        trial.same(
            f"{cell}: liability", figures["liability"], separate.ledger().filter(step=0)["liability"].mean()
        )
        totals = separate.paths()
        lines = ("lapse_assumption", "lapse_shock", "lapse_unlock", "unlock_at_horizon")
        for measure, column in ({"mean": "pnl"} | {line: line for line in lines}).items():
            trial.same(f"{cell}: {measure}", figures[measure], totals[column].mean())


def optimise(trial):
    """The study that it writes has the figures that it reports, and the fit is no worse where it trained."""
    out, draft = trial.folder / "fitted", trial.draft
    keys = {"simulation.paths": 400 if draft.get("market.scenarios") else 200, "simulation.ledger_paths": 1}
    hedge = {"name": "hedge", "type": "delta", "hedge_ratio": 0.5}
    study = backtest.load_study(trial.file, keys | {"strategies": [hedge], "statutory": None})
    if draft.get("market.history.mode") in ("single", "rolling"):
        options = ("--out", out, "--strategy", "hedge", "--no-report")
        assert "bootstrap" in trial.command("optimise", trial.file, *options, status=(2,))
        trial.notes["optimisations refused as expected"] += 1
        return
    found = backtest.optimise(
        study, out, strategy="hedge", parameters=["hedge_ratio"], workers=1, report=False
    )
    before, after = (found.training[name]["objective"] for name in ("hedge", "optimised"))
    trial.at_most("the fitted objective", after, before + ROUNDING * trial.amount)
    written = backtest.run(
        out / "study.toml", trial.folder / "other", workers=1, report=False, overwrite=True
    )
    for name in ("hedge", "optimised"):
        pnl = _pnl(written, name)
        trial.same(f"the fresh mean of {name}", found.fresh[name]["mean"], pnl[: found.fresh_paths].mean())


def validate(trial):
    """Monte Carlo gives the grid's values. Greeks may fail on so coarse a grid, and the status says so."""
    found = trial.command("validate", trial.file, "--paths", 2000, "--json", status=(0, 1))
    for group in found["groups"]:
        for check in (check for check in group["checks"] if check["figure"] == "value"):
            # The command allows four standard errors and the default grid's 1 bp of the base.
            trial.same(
                f"{group['title']}, {check['case']}",
                check["obtained"],
                check["expected"],
                COARSE,
                1.5 * check["tolerance"],
            )


COARSE = 3e-3


def replay(trial):
    path, out = trial.rng.randrange(trial.run.manifest["paths"]), trial.folder / "path.parquet"
    trial.command("replay", trial.run.location, "--path", path, "--out", out)
    stored = trial.ledger.filter(path=path).sort("strategy", "step")
    trial.same_tables("the replayed ledger", pl.read_parquet(out).sort("strategy", "step"), stored, 0.0)


def report(trial):
    """The page has every warning, no NaN, and the mean P&L as it is rounded there."""
    trial.command("report", trial.run.location)
    page = (trial.folder / "run" / "report.html").read_text(encoding="utf-8")
    text = html.unescape(re.sub(r"<(svg|style)\b.*?</\1>|<[^>]*>", " ", page, flags=re.DOTALL))
    assert not re.search(r"\b(nan|inf)\b", text, re.IGNORECASE), "the report has a figure that is no number"
    for warning in trial.run.manifest["warnings"]:
        assert warning in text, f"the report leaves out: {warning}"
    table = " ".join(text.split())
    table = re.split("Strategy (?:Mean )?P&L", table, maxsplit=1)[1]
    for strategy in trial.run.strategies:
        sign, digits, decimals, unit = re.search(
            rf"\b{strategy} (-?)\$([\d,]+\.?(\d*))(k|m|bn)?", table
        ).groups()
        size = {None: 1, "k": 1e3, "m": 1e6, "bn": 1e9}[unit]
        shown = float(sign + digits.replace(",", "")) * size
        # Three significant digits, or fewer where a column shares its decimals.
        rounding = max(0.005 * abs(shown), 0.5 * size / 10 ** len(decimals))
        trial.same(f"the mean of {strategy}", shown, _pnl(trial.run, strategy).mean(), plus=rounding)


def export(trial):
    out = trial.folder / "tables"
    trial.command("export", trial.run.location, "--out", out, "--data", "paths")
    (file,) = (file for file in out.glob("*paths.csv") if "unexplained" in pl.read_csv(file).columns)
    trial.same_tables("the exported totals", pl.read_csv(file), trial.run.paths())


def compare(trial):
    """It names the one key that differs, and gives the change that follows."""
    other = trial.run_with({"strategies.programme.hedge_ratio": 0.5})
    found = trial.command("compare", trial.run.location, other.location, "--json")
    assert [key.rpartition(".")[2] for key in found["inputs"]] == ["hedge_ratio"], list(found["inputs"])
    for name in other.strategies:
        change = (_pnl(other, name) - _pnl(trial.run, name)).mean()
        trial.same(f"the change in {name}", found["strategies"][name]["change"]["mean"], change)
        if name != "programme":
            trial.same(
                f"the P&L of {name}, whose keys are the same", _pnl(other, name), _pnl(trial.run, name)
            )


def effectiveness(trial):
    """A path's quarters are those of its ledger, and pass by their offsets."""
    if trial.run.monthly()["month"].max() < FEWEST_PERIODS:
        trial.notes["tests of effectiveness refused as expected"] += 1
        assert "Too few months" in trial.command("effectiveness", trial.run.location, status=(2,))
        return
    out = trial.folder / "quarters.csv"
    rules = trial.command("effectiveness", trial.run.location, "--path", 0, "--out", out, "--json")["rules"]
    for strategy in trial.run.strategies:
        quarters = pl.read_csv(out).filter(
            pl.col("Strategy") == strategy, pl.col("Hedged item") == "whole liability"
        )
        at = by_date(trial.ledger, strategy)
        ends = np.abs(at["time"][0] - np.c_[np.arange(1, len(quarters) + 1) / 4]).round(9).argmin(axis=1)
        gain, loss = (
            np.diff(at[name][0].cumsum()[ends], prepend=0) for name in ("hedge_pnl", "liability_pnl")
        )
        trial.same("the hedge's gains", quarters["Hedge gain"], gain)
        trial.same("the liability's changes", quarters["Liability change"], -loss)
        tested = (quarters["Verdict"] != "not tested").to_numpy() & (loss != 0)
        for verdict, offset in zip(
            quarters["Verdict"].filter(tested), -gain[tested] / loss[tested], strict=True
        ):
            expected = "pass" if rules["low"] <= offset <= rules["high"] else "fail"
            assert verdict == expected, f"an offset of {offset:.3f} is a {verdict}"


COMMANDS = {
    command.__name__: command
    for command in (value, run, stress, optimise, validate, replay, report, export, compare, effectiveness)
} | {"stress": often(2, stress)}
