"""Every command and snippet in the manual runs, page by page in an empty folder."""

import ast
import json
import os
import re
import runpy
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

from backtest.cli import main

ROOT = Path(__file__).parents[1]
DOCS = ROOT / "docs"
PAGES = [ROOT / "README.md", *sorted(DOCS.rglob("*.md"))]
BLOCK = re.compile(r"^```(\w*)\n(.*?)^```$", re.MULTILINE | re.DOTALL)
COARSE = "--set valuation.moneyness_step=0.08 --set valuation.variance_nodes=6 --set valuation.rate_nodes=4"
QUICKER = {
    r"gimmel (demo|(run|stress) \S+\.toml)": f"--no-report {COARSE}",
    r"gimmel (demo|(run|stress) case\.toml)": "--set simulation.paths=100 --set simulation.horizon=2",
}
"""Options that are added to matching commands. Reports and fine grids have their own tests."""


def shell(line):
    """Plain `gimmel` commands run in this process, which saves seconds of imports each."""
    if line.startswith("gimmel ") and not re.search(r" (\||>|&&)", line):
        with pytest.raises(SystemExit) as stop:
            main(shlex.split(line, comments=True)[1:])
        assert stop.value.code == 0, line
    else:
        path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
        subprocess.run(["bash", "-ec", line], check=True, env=os.environ | {"PATH": path})


@pytest.mark.parametrize(
    "page", [p for p in PAGES if re.search("```(sh|python)", p.read_text("utf-8"))], ids=lambda p: p.name
)
def test_the_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    names = {"__name__": "example"}
    for language, code in BLOCK.findall(page.read_text("utf-8")):
        if named := re.match(r"# file: (\S+)\n", code):
            Path(named[1]).write_text(code[named.end() :])
        elif language == "python":
            exec(compile(code, page.name, "exec"), names)
        elif language == "sh":
            for line in code.replace("\\\n", " ").splitlines():
                # Installing and testing are what brought us here.
                command = re.sub(r".*pip install \S.*?(&& |$)", "", line).strip()
                if command not in ("", "pytest"):
                    options = [more for start, more in QUICKER.items() if re.match(start, command)]
                    shell(" ".join([command, *options]))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text("utf-8")):
        assert (page.parent / target).exists(), target


def test_the_notebook_runs_and_stores_no_output(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    cells = json.loads((DOCS / "example.ipynb").read_text(encoding="utf-8"))["cells"]
    names = {}
    for cell in (cell for cell in cells if cell["cell_type"] == "code"):
        assert not cell["outputs"]
        *statements, last = ast.parse("".join(cell["source"])).body
        exec(compile(ast.Module(statements, []), cell["id"], "exec"), names)
        # As a notebook does, show what the cell ends with.
        shown = eval(compile(ast.Expression(last.value), cell["id"], "eval"), names)
        assert shown is not None
        assert getattr(shown, "_repr_html_", lambda: None)() or repr(shown)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(("contents", "base"), [("README.md", ROOT), ("mkdocs.yml", DOCS)])
def test_every_page_is_listed(contents, base):
    text = (ROOT / contents).read_text(encoding="utf-8")
    assert [page for page in PAGES[1:] if page.relative_to(base).as_posix() not in text] == []


@pytest.mark.parametrize("script", ["study_reference.py", "python_reference.py"])
def test_generated_pages_are_current(script):
    generator = runpy.run_path(str(DOCS / script))
    assert generator["PAGE"].read_text(encoding="utf-8") == generator["render"](), f"run docs/{script}"


def test_the_script_draws_every_picture():
    drawn = runpy.run_path(str(DOCS / "draw.py"))["PICTURES"]
    assert {file.stem for file in (DOCS / "pictures").iterdir()} == set(drawn)
