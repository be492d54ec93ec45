"""The manual's examples run, each page in an empty folder, and give the README's and the guide's figures."""

import ast
import io
import json
import os
import re
import runpy
import shlex
import subprocess
import sys
from contextlib import redirect_stdout
from pathlib import Path
from types import SimpleNamespace

import pytest
from pytest import approx

import backtest
import results
from backtest.cli import main

ROOT = Path(__file__).parents[1]
DOCS = ROOT / "docs"
README, GUIDE = ROOT / "README.md", DOCS / "index.md"
PAGES = [README, *sorted(DOCS.rglob("*.md"))]
BLOCK = re.compile(r"^```(\w*)\n(.*?)^```$", re.MULTILINE | re.DOTALL)
COARSE = "--set valuation.moneyness_step=0.08 --set valuation.variance_nodes=6 --set valuation.rate_nodes=4"
RUNS = re.compile(r"gimmel (demo|(run|stress) \S+\.toml)")
"""These commands are run without their reports, which have their own tests."""


def shell(line):
    """Plain `gimmel` commands run in this process, which saves seconds of imports each."""
    if line.startswith("gimmel ") and not re.search(r" (\||>|&&)", line):
        with pytest.raises(SystemExit) as stop:
            main(shlex.split(line, comments=True)[1:])
        assert stop.value.code == 0, line
    else:
        path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
        subprocess.run(["bash", "-ec", line], check=True, env=os.environ | {"PATH": path})


def follow(page, folder, options=""):
    """Runs a page's examples in this folder. Gives the names that they define, and what they print."""
    names = {"__name__": "example"}
    with pytest.MonkeyPatch.context() as patch, redirect_stdout(io.StringIO()) as printed:
        patch.chdir(folder)
        patch.syspath_prepend(folder)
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
                        shell(f"{command} --no-report {options}" if RUNS.match(command) else command)
    return names, printed.getvalue()


@pytest.mark.parametrize(
    "page",
    [
        page
        for page in PAGES
        if page not in (README, GUIDE) and re.search("```(sh|python)", page.read_text("utf-8"))
    ],
    ids=lambda page: page.name,
)
def test_the_examples_run(page, tmp_path):
    follow(page, tmp_path, COARSE)


def as_printed(text):
    """Equal to every number that rounds to this one, such as "-$480k" or "93.6%"."""
    sign, digits, decimals, unit = re.fullmatch(r"([-+]?)\$?([\d,]+(?:\.(\d+))?)(%|k|m|bn|)", text).groups("")
    size = {"%": 0.01, "": 1, "k": 1e3, "m": 1e6, "bn": 1e9}[unit]
    return approx(float(sign + digits.replace(",", "")) * size, abs=size / 10 ** len(decimals) / 2)


def table(page, corner):
    """The table with this first heading, as {row: {heading: figure}}."""
    text = re.search(rf"^\| {corner} \|.*?\n\n", page.read_text("utf-8"), re.MULTILINE | re.DOTALL)[0]
    headings, _, *rows = (
        [cell.strip(" `") for cell in line.split("|")[1:-1]] for line in text.strip().splitlines()
    )
    return {
        name: {heading: as_printed(cell) for heading, cell in zip(headings[1:], cells, strict=True) if cell}
        for name, *cells in rows
    }


def figures(page, sentence):
    """The figures that stand at each {} in these words of the page."""
    pattern = re.escape(sentence).replace(r"\{\}", r"(\S*[\dmn%])")
    found = re.search(pattern, " ".join(page.read_text("utf-8").split()))
    assert found, f"{page.name} no longer says: {sentence}"
    return [as_printed(text) for text in found.groups()]


def test_the_readmes_figures_are_the_demos(tmp_path):
    follow(README, tmp_path)
    run = results.load(tmp_path / "gimmel-demo")
    keys = {"Mean P&L": "mean", "Std dev": "std", "CTE95": "cte95"}
    keys |= {"Variance reduction": "variance_reduction", "Costs": "costs"}
    found = {
        name: {heading: entry[key] for heading, key in keys.items()}
        for name, entry in run.summary["strategies"].items()
    }
    assert found == {name.split()[0]: row for name, row in table(README, "Strategy").items()}
    size = [run.manifest["opening"]["benefit_base"], run.summary["paths"]]
    assert size == figures(README, "guarantee of {} weekly on {} paths")


@pytest.fixture(scope="module")
def guide(tmp_path_factory):
    """The guide, followed at its own settings."""
    folder = tmp_path_factory.mktemp("guide")
    names, printed = follow(GUIDE, folder)
    return SimpleNamespace(folder=folder, names=names, printed=printed)


def test_the_guides_values(guide):
    printed = {}
    for name, cells in table(GUIDE, "Figure").items():
        row = re.search(rf"^\W*{name} +((?:-?\$\S+ +)+)", guide.printed, re.MULTILINE)[1]
        printed[name] = [as_printed(amount).expected for amount in row.split()]
        assert printed[name] == list(cells.values()), name
    assert "takes more than half of that asset" in " ".join(GUIDE.read_text("utf-8").split())
    assert 0 < printed["Value"][2] / printed["Value"][1] < 0.5


def test_the_guides_comparison(guide):
    run = results.load(guide.folder / "simulated")
    programme, full = (run.summary["strategies"][name] for name in ("programme", "full"))
    assert [run.manifest["opening"]["account"]] == figures(GUIDE, "on {} of accounts")
    words = "leaves about half of the programme's standard deviation, at more than twice the cost"
    assert words in " ".join(GUIDE.read_text("utf-8").split())
    assert full["std"] / programme["std"] == approx(0.5, abs=0.05)
    assert 2 < full["costs"] / programme["costs"] < 3


def losses(run):
    hedged = run.summary["strategies"]
    return [-entry["mean"] for entry in (run.summary["liability"], hedged["programme"], hedged["full"])]


def test_the_guides_replay(guide):
    run = backtest.run(guide.folder / "case.toml", overrides=guide.names["keys"], report=False)
    assert losses(run) == figures(GUIDE, "insurer loses {}, the programme {} and the full hedge {}.")


def test_the_guides_replay_on_published_files(guide, shared):
    history = ast.literal_eval(
        re.search(r"```text\nhistory = (\{.*?\})", GUIDE.read_text("utf-8"), re.DOTALL)[1]
    )
    files = {"equity": "SP500TR", "vix": "VIX_History", "curve": "yield-curve-rates-1990-2024"}
    history |= {key: str(shared(f"data/{name}.csv")) for key, name in files.items()}
    keys = guide.names["keys"] | {"market.history": history}
    run = backtest.run(guide.folder / "case.toml", overrides=keys, report=False)
    assert losses(run) == figures(GUIDE, "On those files the losses are {}, {} and {},")


def test_the_guides_stresses(guide):
    test, expected = results.load_stress(guide.folder / "stressed"), table(GUIDE, "Change in CTE95")
    found = {
        cell: {name: test.figures(cell.lower(), name, "cte95")["change"] for name in test.strategies}
        for cell in expected
    }
    assert found == expected
    assert len(expected) == len(test.cells("scenario"))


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
