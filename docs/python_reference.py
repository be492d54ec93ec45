"""Writes reference/python.md from the public names' docstrings. Run it after changing one."""

import inspect
from collections.abc import Iterator
from importlib import import_module
from pathlib import Path
from types import ModuleType
from typing import Any

PAGE = Path(__file__).parent / "reference" / "python.md"
PACKAGES = ("backtest", "results", "strategies", "market_data")
INTRODUCTION = """\
# Python names

Each function is shown with its required arguments. `help()` on it gives the others, and an example.
A command's options are arguments of the same names, but `--set` is `overrides` and `--no-report` is
`report=False`. A study is a file, a dictionary or a `Study`. Plots return Matplotlib figures.

`python docs/python_reference.py` generates this page.
"""
ALIASES = {"Holdings": "Units by instrument name: one number, or an array with an entry per path."}
"""A type alias has no docstring at run time."""
METHODS = {
    "Run": ("paths", "monthly", "ledger", "table", "scan"),
    "StressTest": ("table",),
    "Strategy": ("target",),
    "Derivative": ("strike", "price"),
}


def entry(name: str, found: Any) -> str:
    summary = ALIASES.get(name) or " ".join(inspect.getdoc(found).partition("\n\n")[0].split())
    if inspect.isfunction(found):
        required = [
            own.name
            for own in inspect.signature(found).parameters.values()
            if own.default is own.empty and own.kind != own.VAR_KEYWORD and own.name != "self"
        ]
        name += f"({', '.join(required)})"
    return f"- `{name}`: {summary}"


def sections(title: str, module: ModuleType) -> Iterator[str]:
    own = [key for key, it in vars(module).items() if getattr(it, "__module__", None) == module.__name__]
    names = getattr(module, "__all__", [key for key in own if not key.startswith("_")])
    members = {name: getattr(module, name) for name in names}
    lines = []
    for name, found in members.items():
        if not inspect.ismodule(found):
            lines.append(entry(name, found))
            lines += [entry(f"{name}.{key}", getattr(found, key)) for key in METHODS.get(name, ())]
    yield f"## `{title}`\n\n" + "\n".join(lines)
    for name, found in members.items():
        if inspect.ismodule(found):
            yield from sections(f"{title}.{name}", found)


def render() -> str:
    parts = [text for package in PACKAGES for text in sections(package, import_module(package))]
    return "\n\n".join([INTRODUCTION.strip(), *parts]) + "\n"


if __name__ == "__main__":
    PAGE.write_text(render(), encoding="utf-8")
