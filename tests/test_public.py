"""What is public is a promise. `public.txt` lists it; to list more, run `python tests/test_public.py`."""

import inspect
import json
import re
from dataclasses import fields, is_dataclass
from importlib import import_module
from pathlib import Path
from typing import Literal, get_args, get_origin

import pytest
import typer

import backtest
from backtest.api.validate import Validation
from backtest.api.value import Valuation
from backtest.cli import app
from backtest.study.messages import models_in
from backtest.validation.checks import Check
from backtest.valuation.hedge_ratios import HedgeRatios
from market_data.calibration.estimates import Calibration
from market_data.files import TableFile
from market_data.instruments.derivative import Market
from market_data.pricing.exposure import Exposure
from results.effectiveness import Rules

LISTING = Path(__file__).with_name("public.txt")
ROOT = LISTING.parents[1]
PACKAGES = ("backtest", "market_data", "results", "strategies")
HANDED_OUT = (Calibration, Check, Exposure, HedgeRatios, Market, Valuation, Validation)
"""Users get these and never import them."""
NOT_PROMISED = {
    "Calibration": ["funds", "panels", "replaced", "sections", "sources", "title"],
    "Check": ["sampled"],
    "Exposure": ["names", "of", "overwrite", "rows", "total", "valued_at", "with_risks"],
    "Run": ["write"],
    "StressTest": ["cells", "figures"],
    "Validation": ["groups", "subject", "verdict"],
    "Valuation": ["reporting", "tables"],
}
"""Members that only Gimmel's own modules call. Of a study, only the keys are promised."""

# The architecture page is for maintainers, and names private things.
PAGES = [ROOT / "README.md", *(page for page in ROOT.glob("docs/**/*.md") if page.stem != "architecture")]
MANUAL = "\n".join(page.read_text(encoding="utf-8") for page in PAGES)


def exported(name, module):
    """Each public object under a module, by its dotted name."""
    own = [key for key, it in vars(module).items() if getattr(it, "__module__", None) == module.__name__]
    for key in getattr(module, "__all__", [key for key in own if not key.startswith("_")]):
        yield f"{name}.{key}", (found := getattr(module, key))
        if inspect.ismodule(found):
            yield from exported(f"{name}.{key}", found)


PUBLIC = {name: found for package in PACKAGES for name, found in exported(package, import_module(package))}


def parameters(function):
    bare = [each.replace(annotation=each.empty) for each in inspect.signature(function).parameters.values()]
    return str(inspect.Signature([each for each in bare if each.name != "self"]))


def members(name, kind):
    attributes = [field.name for field in fields(kind)] if is_dataclass(kind) else []
    ours = [parent for parent in kind.__mro__[::-1] if parent.__module__.startswith(PACKAGES)]
    attributes += re.findall(r"self\.(\w+) = ", "".join(map(inspect.getsource, ours)))
    defined = {key: member for parent in ours for key, member in vars(parent).items()}
    for key in {*defined, *attributes} - set(NOT_PROMISED.get(kind.__name__, ())):
        if not key.startswith("_"):
            member = defined.get(key)
            yield f"{name}.{key}{parameters(member) if inspect.isfunction(member) else ''}"


def python_names():
    for name, found in [*PUBLIC.items(), *((kind.__name__, kind) for kind in HANDED_OUT)]:
        yield name + (parameters(found) if inspect.isfunction(found) or found is Rules else "")
        if isinstance(found, type) and found not in (backtest.Study, backtest.Contract, Rules):
            yield from members(name, found)


def flags(name, command):
    arguments = [each for each in command.params if each.param_type_name == "argument"]
    yield " ".join(
        [name, *(each.name.upper() if each.required else f"[{each.name.upper()}]" for each in arguments)]
    )
    for option in (each for each in command.params if each not in arguments):
        value = " VALUE" * (0 if option.is_flag else option.nargs) + " (required)" * option.required
        yield f"{name} {'/'.join([*option.opts, *option.secondary_opts])}{value}"
    for word, inner in getattr(command, "commands", {}).items():
        yield from flags(f"{name} {word}", inner)


def choices(annotation):
    inner = get_args(annotation)
    return inner if get_origin(annotation) is Literal else [each for part in inner for each in choices(part)]


def study_keys(prefix, model):
    for name, field in model.model_fields.items():
        key, inner = prefix + name, list(models_in(field.annotation))
        if field.is_required() or inner:
            yield key + " (required)" * field.is_required()
        else:
            yield f"{key} = {json.dumps(field.get_default(call_default_factory=True))}"
        others = (choice for choice in choices(field.annotation) if choice != field.default)
        yield from (f"{key} may be {json.dumps(choice)}" for choice in others)
        for section in (each for each in inner if each is not TableFile):
            yield from study_keys(f"{key}.", section)


def listing():
    keys = [*study_keys("study ", backtest.Study), *study_keys("study FILE.", TableFile)]
    return {
        *(f"python {name}" for name in python_names()),
        *flags("gimmel", typer.main.get_command(app)),
        *keys,
    }


def test_no_promise_is_broken():
    broken = sorted(set(LISTING.read_text("utf-8").splitlines()) - listing())
    assert not broken, (
        "Users rely on these. Restore them, unless a function only gained an optional argument."
    )


def test_every_promise_is_listed():
    added = sorted(listing() - set(LISTING.read_text("utf-8").splitlines()))
    assert not added, (
        "These are newly public. If that is meant, run `python tests/test_public.py` to list them."
    )


def test_the_manual_imports_only_public_names_and_names_them_all():
    for module, names in re.findall(
        rf"^from ((?:{'|'.join(PACKAGES)})\S*) import (.+)", MANUAL, re.MULTILINE
    ):
        for name in names.split(", "):
            found = getattr(__import__(module, fromlist=[name]), name)
            assert any(found is public for public in PUBLIC.values()), f"{module}.{name}"
    assert [name for name in PUBLIC if not re.search(rf"\b{name.rpartition('.')[2]}\b", MANUAL)] == []


def functions():
    """Each function or method that `public.txt` lists, with its name."""
    owners = PUBLIC | {kind.__name__: kind for kind in HANDED_OUT}
    for name in re.findall(r"^python (\S+?)\(", LISTING.read_text("utf-8"), re.MULTILINE):
        owner, _, member = name.rpartition(".")
        yield pytest.param(owners.get(name) or getattr(owners.get(owner), member, None), id=name)


@pytest.mark.parametrize("function", list(functions()))
def test_a_public_docstring_gives_each_argument_and_an_example(function):
    text = inspect.cleandoc(function.__doc__ or "")
    section = text.partition("\nArgs:\n")[2].partition("\n\n")[0]
    arguments = [name for name in inspect.signature(function).parameters if name != "self"]
    assert re.findall(r"^    \**(\w+): \S", section, re.MULTILINE) == arguments
    assert "\nExample:\n    >>> " in text
    assert "+SKIP" not in text


if __name__ == "__main__":
    LISTING.write_text("".join(f"{line}\n" for line in sorted(listing())), "utf-8")
