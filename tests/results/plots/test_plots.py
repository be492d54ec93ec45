import matplotlib
import numpy as np
import polars as pl
import pytest
from matplotlib.colors import to_hex

from results import ResultsError, plots
from results.plots.style import amount_ticks, strategy_colours


@pytest.fixture(scope="module")
def run(made_up_run):
    return made_up_run()


def of(frame, strategy):
    return frame.filter(pl.col("strategy") == strategy)


def test_a_strategy_keeps_its_colour_and_the_users_style_is_left_alone(run):
    before = dict(matplotlib.rcParams.copy().find_all("font|axes|legend"))
    colours = [
        plots.distribution(run, "half").axes[0].patches[0].get_facecolor(),
        plots.fan(run, "half").axes[0].collections[0].get_facecolor()[0],
        plots.loss_tails(run).axes[0].lines[1].get_color(),
        plots.attribution(run).axes[1].patches[0].get_facecolor(),
        plots.path_pnl(run).axes[0].lines[1].get_color(),
    ]
    assert set(map(to_hex, colours)) == {strategy_colours(run.strategies)["half"].lower()}
    assert dict(matplotlib.rcParams.find_all("font|axes|legend")) == before


def test_the_loss_curve_counts_paths(run):
    losses, shares = plots.loss_tails(run).axes[0].lines[0].get_data()
    pnl = of(run.paths(), "none")["pnl"].to_numpy()
    assert shares == pytest.approx([np.mean(-pnl >= loss) for loss in losses])


def test_the_fan_ends_at_the_samples_median(run):
    sample = of(run.paths(), "most").head(100)
    assert plots.fan(run).axes[0].lines[0].get_ydata()[-1] == pytest.approx(sample["pnl"].median())


@pytest.mark.parametrize(("measure", "total"), [("mean", "mean"), ("tail", "cte95")])
def test_attribution_bars_add_up(run, measure, total):
    bars = plots.attribution(run, measure).axes[2].patches
    assert sum(bar.get_width() for bar in bars) == pytest.approx(run.summary["strategies"]["most"][total])


def test_the_worst_paths_lines_add_up_to_the_worst_loss(run):
    total, *lines = (line.get_ydata() for line in plots.path_lines(run).axes[0].lines)
    assert np.sum(lines, axis=0) == pytest.approx(total)
    assert total[-1] == pytest.approx(of(run.paths(), "most")["pnl"].min())


def test_rolling_windows_are_drawn_at_their_starts(made_up_run):
    rolling = made_up_run(14, kind="rolling")
    starts, pnl = plots.windows(rolling).axes[0].lines[1].get_data()
    assert str(starts[12]) == "2009-01-01"
    assert pnl == pytest.approx(of(rolling.paths(), "half")["pnl"].to_numpy())


def test_the_gimmel_map_has_moneyness_upwards(run):
    shown = plots.gimmel_map(run).axes[0].collections[0].get_array()
    assert np.asarray(shown[:, 0]) == pytest.approx((1.5 - np.linspace(0.5, 2, 9)) / 200)


def test_what_cannot_be_plotted_is_refused(run, made_up_run):
    unrecorded = min(set(range(9)) - set(run.manifest["worst_paths"].values()))
    for plot, message in (
        (lambda: plots.fan(run, "Half"), "Use one of none, half, most"),
        (lambda: plots.attribution(run, "skew"), "Use one of mean, variance, tail"),
        (lambda: plots.path_market(run, path=unrecorded), "gimmel replay"),
        (lambda: plots.distribution(made_up_run(1)), "no distribution"),
    ):
        with pytest.raises(ResultsError, match=message):
            plot()


def test_ticks_are_short_at_any_size():
    labels = [amount_ticks()(value) for value in (0, 1e-17, 0.0025, 2500, 40_000, 1.5e6, 2e9)]
    assert labels == ["0", "0", "0.0025", "2,500", "40k", "1.5m", "2bn"]
