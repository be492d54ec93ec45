"""Every command and snippet in the manual runs, page by page in an empty folder."""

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
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```(\w*)\n(.*?)^```$", re.MULTILINE | re.DOTALL)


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
    "page", [p for p in PAGES if re.search("```(sh|python)", p.read_text())], ids=lambda p: p.name
)
def test_the_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    names = {"__name__": "example"}
    for language, code in BLOCK.findall(page.read_text()):
        if named := re.match(r"# file: (\S+)\n", code):
            Path(named[1]).write_text(code[named.end() :])
        elif language == "python":
            exec(compile(code, page.name, "exec"), names)
        elif language == "sh":
            for line in code.replace("\\\n", " ").splitlines():
                # Installing and testing are what brought us here.
                command = re.sub(r".*pip install \S.*?(&& |$)", "", line).strip()
                if command not in ("", "pytest"):
                    shell(command)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text()):
        assert (page.parent / target).exists(), target


def test_the_readme_lists_every_page():
    assert all(f"docs/{page.name}" in PAGES[0].read_text() for page in PAGES[1:])


def test_the_study_reference_is_the_schemas():
    generator = runpy.run_path(str(ROOT / "docs" / "study_reference.py"))
    assert generator["PAGE"].read_text(encoding="utf-8") == generator["render"](), (
        "run docs/study_reference.py"
    )
