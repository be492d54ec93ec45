"""`gimmel init`: write a bundled study to start from."""

import shutil
from pathlib import Path
from typing import Annotated

import typer

from backtest.cli.common import Overwrite
from backtest.study.bundled import bundled_studies, bundled_study, companions
from market_data.base.errors import InputError


def command(
    name: Annotated[
        str, typer.Argument(help="A bundled study, or FILE.toml for the demo under that name.")
    ] = "demo",
    out: Annotated[Path | None, typer.Option(metavar="FILE", help="By default NAME.toml.")] = None,
    listed: Annotated[bool, typer.Option("--list", help="List the bundled studies.")] = False,
    overwrite: Overwrite = False,
) -> None:
    """Write a bundled study to start from."""
    if listed:
        studies = bundled_studies()
        for study, description in studies.items():
            print(f"{study:{max(map(len, studies))}}  {description}")
        return
    if name.endswith(".toml") and out is None:
        name, out = Path(name).stem if Path(name).stem in bundled_studies() else "demo", Path(name)
    out = out or Path(f"{name}.toml")
    targets = {bundled_study(name): out} | {file: out.with_name(file.name) for file in companions(name)}
    for source, target in targets.items():
        if target.exists() and not overwrite and target.read_bytes() != source.read_bytes():
            raise InputError(f"{target} exists. Give another name with --out, or add --overwrite.")
    out.parent.mkdir(parents=True, exist_ok=True)
    for source, target in targets.items():
        shutil.copyfile(source, target)
        print(f"Wrote {target}")
    print(f"Edit it, then try: gimmel value {out}   or: gimmel run {out} --out {out.stem}-run")
