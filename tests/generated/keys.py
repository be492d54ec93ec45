"""Every key that is accepted changes something, or gets a warning that it does not."""

import re
from datetime import date, timedelta
from fnmatch import fnmatch
from typing import Literal, get_args, get_origin

import numpy as np
import polars as pl
from choices import COARSE
from pydantic import BaseModel
from trial import ROUNDING, UNHEDGED

import backtest
from backtest.study.bundled import bundled_study
from market_data import InputError

EXEMPT = {
    ("*.rate_unit", "*.day_first", "*time_unit", "*.values", "*.per", "*.part", "*.select", "*.beyond"): (
        "They settle what a file leaves open, and these files leave nothing open."
    ),
    (
        "book.max_cohorts",
        "book.cohorts",
        "book.model_points",
        "book.check_policies",
        "book.coarse_grid",
        "book.leave_out_unsupported",
    ): ("They say what to do with a large or awkward file, and one study serves many files."),
}
"""Patterns of keys that may change nothing in silence, with the reason."""


HEDGING = ("hedge", "instruments", "strategies", "gaap")
STATUTORY = {
    "paths": 12,
    "inner_paths": 100,
    "error_factor": 0.5,
    "hedged_risk": "all",
    "longest_amortisation": 1.0,
}
REPORTING = {
    "effectiveness": {"effectiveness": {"test": "regression", "risk": "delta"}, "statutory": STATUTORY},
    "report": {},
    "statutory": {"statutory": STATUTORY, "effectiveness.low": 0.6},
    "stress": {"simulation": {"paths": 4, "horizon": 1}},
}
"""Sections that only judge a run. That takes more quarters and paths than a generated study has."""


def reported_study(section, rng):
    """A plain study with one of `REPORTING`, whose hedge passes in some quarters and fails in others."""
    keys = {
        "contract.term": 3,
        "contract.events_per_year": 2,
        "contract.renewals": [1.5],
        "valuation": COARSE,
    }
    keys |= {"hedge": {"rebalances_per_year": 12}, "simulation": {"paths": 100, "horizon": 2}}
    keys |= {"strategies": [{"name": "hedge", "type": "delta_rho", "greeks": "static", "hedge_ratio": 1.2}]}
    keys |= {"stress.standard": [rng.choice(["lapse", "market"])]} if section == "stress" else {}
    return backtest.load_study(bundled_study("gmab"), keys | REPORTING[section])


def is_exempt(key):
    return any(fnmatch(key, pattern) for patterns in EXEMPT for pattern in patterns)


def leaves(section, prefix=""):
    """The keys that a study's sections take, given or not: the dotted name, value and schema of each."""
    for name, field in type(section).model_fields.items():
        value, key = getattr(section, name), prefix + name
        inner = dict(enumerate(value)) if isinstance(value, tuple) else value
        if isinstance(value, BaseModel):
            yield from leaves(value, f"{key}.")
        elif isinstance(inner, dict):
            for place, entry in inner.items():
                if isinstance(entry, BaseModel):
                    yield from leaves(entry, f"{key}.{getattr(entry, 'name', place)}.")
            if isinstance(value, tuple) and value and isinstance(value[0], float):
                yield key, value, field.rebuild_annotation()
        elif name != "type" and (name != "model" or prefix.startswith("strategies")):
            yield key, value, field.rebuild_annotation()


def _parts(annotation):
    """The types, choices and bounds in an annotation, however they are wrapped."""
    yield annotation
    yield from getattr(annotation, "metadata", ())
    if get_origin(annotation) is not Literal:
        for inner in get_args(annotation):
            yield from _parts(inner)


def other_values(value, annotation):
    """Near ones first, then far ones, as a threshold matters only once it is crossed."""
    parts = list(_parts(annotation))
    found = [choice for part in parts if get_origin(part) is Literal for choice in get_args(part)]
    if isinstance(value, tuple):
        found += [[factor * entry for entry in value] for factor in (0.8, 0.1)]
    elif isinstance(value, date):
        found += [value + timedelta(days=40)]
    elif bool in parts:
        found += [True, False]
    elif int in parts or float in parts:
        low = next((getattr(p, name) for p in parts for name in ("ge", "gt") if hasattr(p, name)), 0)
        high = next((part.le for part in parts if hasattr(part, "le")), 1e15)
        near = (0.5 * value, 1.5 * value + (int in parts)) if value and value != "all" else (0.05, -0.05, 2)
        numbers = [
            number for number in (near[0], low or 1e-7, min(high, 100), *near[1:]) if low <= number <= high
        ]
        found += [round(number) if int in parts else float(number) for number in numbers[:4]]
    return [other for other in dict.fromkeys(map(_hashable, found)) if other != value]


def _hashable(value):
    return tuple(value) if isinstance(value, list) else value


def _without(node, echo):
    """A summary less its sentences and the entries that only repeat the key."""
    if isinstance(node, dict):
        return [leaf for name, entry in node.items() if name != echo for leaf in _without(entry, echo)]
    if isinstance(node, list):
        return [leaf for entry in node for leaf in _without(entry, echo)]
    return [] if isinstance(node, str) else [np.nan if node is None else float(node)]


def _outcome(trial, study, key, overrides):
    """Every figure that the study gives, and all that it says."""
    options = {"workers": 1, "report": False, "overwrite": True}
    if key.startswith("stress."):
        test = backtest.stress(study, trial.folder / "stress keys", overrides, **options)
        tables, plain, said = (
            [test.table()],
            _without(test.manifest["breaches"], ""),
            test.manifest["warnings"],
        )
    else:
        is_own = study is trial.study and not overrides
        run = trial.run if is_own else backtest.run(study, trial.folder / "keys", overrides, **options)
        names = sorted({file.partition("/")[0].removesuffix(".parquet") for file in run.manifest["files"]})
        tables = [run.table(name) for name in names if not name.endswith(".json")]
        plain = _without([run.summary, run.manifest["opening"]], key.rpartition(".")[2])
        said = run.manifest["warnings"]
    figures = [table.select(pl.selectors.numeric()).to_numpy().astype(float).ravel() for table in tables]
    return np.concatenate([*figures, plain]), said


def _warns_of(key, said):
    """By its name, or that of a section above it."""
    subjects = [text.partition(" no effect")[0] for text in said if " no effect" in text]
    named = [name for subject in subjects for name in re.split(",? ", subject)]
    return any(f"{key}.".startswith(f"{name}.") for name in named)


def _accounted_for(trial, study, key, others):
    """True if one of these values changes a figure or is warned of, and None if all are refused."""
    (before, _), found = _outcome(trial, study, key, {}), None
    for other in others:
        try:
            after, said = _outcome(trial, study, key, {key: other})
        except InputError:
            trial.notes["other values refused"] += 1
            continue
        if before.shape != after.shape or not np.allclose(before, after, ROUNDING, 1e-12, equal_nan=True):
            assert not _warns_of(key, said), f"{key} = {other!r} is said to have no effect, and has one"
            trial.notes["keys that change a figure"] += 1
            return True
        if _warns_of(key, said):
            trial.notes["keys with a warning of no effect"] += 1
            return True
        found = False
    return found


def _roomier(draft, study):
    """The study with more dates, years and paths, where a key may matter that a tiny one never reaches."""
    keys = {"simulation.paths": 30} if draft.get("market.history.mode") != "single" else {}
    if draft.get("contract"):
        keys |= {"contract.term": draft.get("contract.term") + 3, "contract.events_per_year": 4}
        keys |= {
            "contract.years_in_force": 0.0,
            "simulation.horizon": 0.5 if draft.get("market.history") else 2.0,
        }
    return backtest.load_study(study, keys)


def every_key_changes_something(trial):
    """One key. Its section is drawn first, so that small sections get their turn."""
    sections = sorted({*trial.keys, "experience", "lapse"} - set(REPORTING))
    section = trial.rng.choice([*sections, trial.rng.choice(list(REPORTING))])
    if section in REPORTING:
        study = reported_study(section, trial.rng)
    else:
        study = trial.study if section in HEDGING else backtest.load_study(trial.file, UNHEDGED)
    found = [leaf for leaf in leaves(study) if leaf[0].startswith(f"{section}.") and not is_exempt(leaf[0])]
    for key, value, annotation in trial.rng.sample(found, len(found)):
        others = other_values(value, annotation)
        accounted = _accounted_for(trial, study, key, others) if others else None
        if accounted is False and section not in REPORTING:
            accounted = _accounted_for(trial, _roomier(trial.draft, study), key, others)
            trial.notes["keys that matter only in a larger study"] += bool(accounted)
        assert accounted is not False, f"{key} changes nothing and has no warning, from {value!r} to {others}"
        if accounted:
            trial.figures += 1
            return
