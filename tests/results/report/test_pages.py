import base64
import html
import json
import os
import re
import shutil
import subprocess
from pathlib import Path
from xml.etree import ElementTree

import pytest

from results import compare, write_report
from results.report.comparison import comparison_page
from results.report.page import first_warnings, further_warnings
from results.report.sections import report_sections

AWKWARD = {"<script>alert(1)</script>": 1, r"_$\bad{$ 対冲": 0.5, "w" * 100: 0.02}

# Headless windows have a least width, so each page is measured inside a frame.
PROBE = """<body><script>
const found = [], pages = PAGES;
for (const page of pages) for (const width of [1280, 360]) {
  const frame = Object.assign(document.createElement("iframe"), {width, height: 800, srcdoc: page});
  frame.onload = () => {
    const root = frame.contentDocument.documentElement, images = [...root.querySelectorAll("img")];
    found.push({
      overflow: root.scrollWidth - root.clientWidth,
      images: images.length,
      broken: images.filter(image => !image.naturalWidth).length,
      smallest: Math.min(...images.map(image => image.width / image.naturalWidth)),
      scripts: root.querySelectorAll("script").length,
    });
    document.title = JSON.stringify(found);
  };
  document.body.append(frame);
}
</script>"""


@pytest.fixture(scope="module")
def pages(made_up_run):
    simulated = made_up_run(200, AWKWARD, warnings=["A <b>warning</b>."])
    history = made_up_run(1, {"half": 0.5}, kind="history")
    found = {}
    for name, run in (("simulated", simulated), ("history", history)):
        write_report(run)
        found[name] = Path(run.location, "report.html").read_text("utf-8")
    other = made_up_run(200, AWKWARD, seed=2)
    return found | {"comparison": comparison_page(simulated, other, compare(simulated, other))}


def headings(page):
    return [html.unescape(title) for title in re.findall(r"<h2>(?:Appendix \d+\. )?(.*)</h2>", page)]


def chart_texts(page):
    images = re.findall(r'src="data:image/svg\+xml;base64,([^"]*)"', page)
    trees = [ElementTree.fromstring(base64.b64decode(image)) for image in images]
    return [text.text or "" for tree in trees for text in tree.findall(".//{*}text")]


def test_the_answer_comes_first_and_every_part_follows(pages):
    assert headings(pages["simulated"]) == [
        *("The answer", "P&L distributions", "P&L over time", "Attribution", "The worst path"),
        *("The liability and Gimmel", "Hedge effectiveness", "Statutory view", "Assumptions", "Provenance"),
        "Attribution of the other strategies",
    ]
    first = pages["simulated"].partition("</section>")[0]
    assert "A &lt;b&gt;warning" in first and first.count("<img") == 1
    assert "basis points of the opening account value, $100" in first
    assert "Every price is made up." in pages["simulated"]


def test_history_has_dates_and_no_distributions(pages):
    assert not {"P&L distributions", "P&L over time", "The worst path"} & set(headings(pages["history"]))
    assert "2009" in chart_texts(pages["history"])
    assert "VaR95" not in pages["history"]


@pytest.mark.parametrize("name", ["simulated", "history", "comparison"])
def test_a_page_is_small_offline_and_free_of_nan(pages, name):
    page = pages[name]
    assert len(page) < 1_500_000
    assert all(link.startswith(("data:", "#")) for link in re.findall('(?:src|href)="([^"]*)"', page))
    assert "url(" not in page and "@import" not in page
    assert not re.search(r"\b(nan|inf)\b", re.sub("<[^>]*>", " ", page) + " ".join(chart_texts(page)), re.I)


@pytest.mark.parametrize("name", ["simulated", "comparison"])
def test_users_text_stays_text(pages, name):
    assert "<script" not in pages[name] and "<b>" not in pages[name]
    assert "&lt;script&gt;alert(1)" in pages[name]
    assert any(text.endswith(r"_$\bad{$ 対冲") for text in chart_texts(pages[name]))


def test_warnings_that_do_not_fit_follow_the_first_page():
    warnings = [f"Warning {number}." for number in range(6)]
    assert first_warnings(warnings, "The run").sentences == [*warnings[:4], "The next page has 2 more."]
    assert further_warnings(warnings).blocks[0].sentences == warnings[4:]
    assert further_warnings(warnings[:4]).blocks == []


@pytest.mark.parametrize("paths", [1, 3])
def test_a_tiny_run_without_any_risk_still_gets_a_report(made_up_run, paths):
    opening = report_sections(made_up_run(paths, {"perfect": 0}, noise=0))[0].blocks[0].sentences
    assert "standard deviation of $0 " in opening[0]


def test_pages_fit_a_desktop_and_a_phone(pages, tmp_path):
    browser = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    if browser is None:
        pytest.skip("no Chromium on PATH")
    probe = tmp_path / "probe.html"
    probe.write_text(PROBE.replace("PAGES", json.dumps(list(pages.values())).replace("<", r"\u003c")))
    flags = "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking "
    flags += "--disable-component-update --disable-sync --dump-dom"
    if hasattr(os, "geteuid") and os.geteuid() == 0:
        flags += " --no-sandbox"
    command = [browser, *flags.split(), f"--user-data-dir={tmp_path / 'profile'}", probe.as_uri()]
    dom = subprocess.run(command, capture_output=True, check=True, timeout=120).stdout.decode()
    views = json.loads(re.search("<title>(.*?)</title>", dom)[1])
    assert len(views) == 2 * len(pages)
    for view in views:
        assert (view["overflow"], view["broken"], view["scripts"]) == (0, 0, 0)
        assert view["images"] > 0
        # Charts' text, of 9 points, stays readable.
        assert view["smallest"] > 0.7
