"""Draws the manual's pictures: all of them, or those named, as in `python docs/draw.py tornado replay`.

The study is read from the guide. It needs the `history` extra, and for "report" Chromium and pdftoppm.
"""

import re
import subprocess
import sys
from contextlib import chdir
from io import BytesIO
from pathlib import Path
from tempfile import TemporaryDirectory

from matplotlib.figure import Figure
from PIL import Image, ImageOps

import backtest
from backtest.study.bundled import bundled_study
from results import plots

DOCS = Path(__file__).resolve().parent
CASE = "case.toml"


def gimmel() -> Figure:
    return backtest.pictures.delta_hedged(CASE)


def lapse() -> Figure:
    return backtest.pictures.lapse_curve(CASE)


def replay() -> Figure:
    history = {"dataset": "arch", "start": "2007-12-31", "end": "2008-12-31", "dividend_yield": 0.02}
    keys = {
        "market.curve": None,
        "market.real_world": None,
        "market.history": history,
        "simulation.horizon": 1,
    }
    return plots.path_pnl(backtest.run(CASE, overrides=keys, report=False))


def tornado() -> Figure:
    Path("both.toml").write_bytes(Path(CASE).read_bytes() + Path("scenarios.toml").read_bytes())
    test = backtest.stress("both.toml", overrides={"stress.standard": ["lapse"]}, report=False)
    return plots.tornado(test, "programme")


def demo() -> Figure:
    return plots.attribution(backtest.run(bundled_study("demo"), report=False))


def events() -> Figure:
    steps = {
        "Market": "index, variance\nand rates move",
        "Revalue": "on the new\ncurve and\nvolatilities",
        "Contract": "fees, deaths,\nlapses, benefits,\nratchet",
        "Unlock": "a new lapse\nassumption\nis booked",
        "Roll": "new contracts\nare offered",
        "Trade": "rebalance, or\nsell all at\nthe horizon",
        "Record": "P&L and\nits lines",
    }
    figure = Figure(figsize=(8, 1.15))
    axes = figure.add_axes((0, 0, 1, 1), xlim=(-0.5, len(steps) - 0.5), ylim=(0, 1))
    axes.axis("off")
    box = {"boxstyle": "round,pad=0.5", "facecolor": "#0072b2", "edgecolor": "none"}
    for place, (name, detail) in enumerate(steps.items()):
        axes.text(place, 0.78, name, ha="center", va="center", color="white", weight="bold", size=9, bbox=box)
        axes.text(place, 0.55, detail, ha="center", va="top", size=9)
        if place:
            axes.annotate("", (place - 0.38, 0.78), (place - 0.62, 0.78), arrowprops={"arrowstyle": "->"})
    return figure


def report() -> Image.Image:
    backtest.run(CASE, "simulated")
    page = Path("simulated/report.html").resolve().as_uri()
    printing = ["--headless", "--no-sandbox", "--no-pdf-header-footer", "--print-to-pdf=report.pdf"]
    subprocess.run(["chromium", *printing, page], check=True, capture_output=True)
    subprocess.run(["pdftoppm", "-r", "105", "-singlefile", "-png", "report.pdf", "page"], check=True)
    image = Image.open("page.png").convert("RGB")
    image = image.crop((0, 0, image.width, int(0.94 * image.height)))  # without the page number
    return ImageOps.expand(image.crop(ImageOps.invert(image).getbbox()), 16, "white")


PICTURES = {draw.__name__: draw for draw in (gimmel, lapse, events, replay, tornado, report, demo)}


def save(picture: Figure | Image.Image, name: str) -> None:
    """With a small palette, which keeps the file small."""
    if isinstance(picture, Figure):
        picture.savefig(buffer := BytesIO(), format="png", dpi=105, facecolor="white")
        picture = Image.open(buffer).convert("RGB")
    small = picture.quantize(128, Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE)
    small.save(DOCS / "pictures" / f"{name}.png", optimize=True)


def main(names: list[str]) -> None:
    if unknown := set(names) - set(PICTURES):
        sys.exit(f"Unknown: {', '.join(sorted(unknown))}. Choose from: {', '.join(PICTURES)}.")
    guide = (DOCS / "index.md").read_text(encoding="utf-8")
    with TemporaryDirectory() as folder, chdir(folder):
        for file, text in re.findall(r"^# file: (\S+)\n(.*?)^```", guide, re.MULTILINE | re.DOTALL):
            Path(file).write_text(text, encoding="utf-8")
        for name in names or PICTURES:
            save(PICTURES[name](), name)


if __name__ == "__main__":
    main(sys.argv[1:])
