import io
import json
import os
import re
import sys
import threading

import pytest

import backtest
from backtest.base import progress
from backtest.base.progress import Count, Display, Log, Screen, count_solve, counting, expect, showing, stage
from backtest.base.workers import LONG_SECONDS, Workers, in_parallel
from backtest.cli import main
from backtest.study.bundled import bundled_study

SMALL = {
    "contract.term": 2,
    "simulation.paths": 40,
    "simulation.horizon": 0.25,
    "valuation.moneyness_step": 0.05,
    "valuation.variance_nodes": 8,
    "valuation.rate_nodes": 4,
}


class Terminal(io.StringIO):
    def isatty(self):
        return True

    def rows(self):
        """What a terminal would now show."""
        rows = []
        for line in self.getvalue().split("\n"):
            row = ""
            for part in line.split("\r"):
                row = part + row[len(part) :]
            rows.append(row.rstrip())
        return rows


class Watched(Display):
    """A display whose clock moves only when it is told to."""

    def __init__(self, outlet):
        self.now = 0.0
        super().__init__(outlet, "Working", lambda: self.now)

    def wait(self, seconds):
        for _ in range(seconds):
            self.now += 1
            self.tick()

    def work(self, items, each, kind="solving", seconds=0.0):
        with counting(items, kind, seconds) as advance:
            for _ in range(items):
                self.wait(each - 1)
                self.now += 1
                advance(1)
                self.tick()


@pytest.fixture
def log(monkeypatch):
    monkeypatch.setattr(progress, "memory_in_use", lambda: 3e8)
    stream = io.StringIO()
    with Watched(Log(stream)) as display:
        display.lines = lambda word="": [line for line in stream.getvalue().splitlines() if word in line]
        yield display


@pytest.fixture
def counts(monkeypatch):
    """Each count as it ends, with its stages. Displays then show every count, however brief."""
    found, end = [], Display.end

    def ending(display, count):
        found.append((display.stages, count.done, count.total))
        display.tick()
        end(display, count)

    monkeypatch.delenv("GIMMEL_PROGRESS")
    monkeypatch.setattr(Display, "end", ending)
    monkeypatch.setattr(progress, "QUIET_SECONDS", 0.0)
    return found


def test_short_work_is_silent(log):
    with stage("Solving"):
        log.work(1, 1)
    assert log.lines() == []


def test_a_log_gets_a_line_for_each_lasting_stage_and_then_now_and_then(log):
    with stage("Pass 1"):
        with stage("Solving"):
            log.work(25, 1)
        with stage("Brief"):
            log.wait(1)
        log.wait(3)
    assert log.lines() == [
        "This stage will take about 25 s more, and about 300 MB of memory.",
        "[0:02] Pass 1: solving, 8%, about 25 s left",
        "[0:12] Pass 1: solving, 48%, about 13 s left",
        "[0:22] Pass 1: solving, 88%, about 3 s left",
        "[0:29] Pass 1",
    ]


def test_an_hour_takes_few_lines(log):
    log.work(60, 60)
    assert 30 < len(log.lines()) < 60 and log.lines()[-1].startswith("[5")


def test_the_estimate_corrects_each_kind_of_work_by_its_own_speed(log):
    expect(solving=10, simulating=102, memory=1.2e9)
    log.work(1, 1, "simulating", seconds=2)
    log.work(6, 2, seconds=3)
    # Solving takes four times its rough time and simulating half: 10 s of this count, 7 * 4 s and 100 / 2 s.
    assert log.lines("memory") == ["The work will take about 90 s more, and about 1.5 GB of memory."]


def test_a_small_piece_that_is_slow_does_not_set_the_speed_of_all_the_rest(log):
    expect(solving=60)
    log.work(20, 1, seconds=20)
    log.work(20, 1, seconds=0.2)
    # 40 s are still expected, at a mean of two seconds for each, and not at that piece's hundred.
    assert log.lines("memory") and not log.lines(" min ")


def test_an_estimate_is_given_again_only_if_it_proves_wrong(log, monkeypatch):
    with counting(1000) as advance:
        for speed in [10] * 30 + [1] * 100:
            log.now += 1
            advance(speed)
            log.tick()
            assert log.now > 30 or len(log.lines("memory")) == (log.now >= 2)
        assert re.search(r"about (9|10|11|12) min more", log.lines("memory")[-1])
        monkeypatch.setattr(progress, "memory_in_use", lambda: 2e9)
        log.wait(40)
    assert log.lines("memory")[-1].endswith("about 2.0 GB of memory.")


def test_the_time_left_forgets_a_slow_start_and_never_runs_out_early():
    count = Count(100, "simulating", 0.0, 1, start=0.0)
    assert count.left(30.0) is None
    for second in range(31, 81):
        count.advance(1, second)
    assert count.left(80.0) == pytest.approx(50)
    count.advance(49, 129.0)
    assert count.left(129.5) == pytest.approx(0.5) and count.left(140.0) == pytest.approx(10)


def test_paths_that_wait_for_grids_in_other_processes_show_them(log):
    def work(shared, item, advance):
        for _ in range(item):
            count_solve()
        return os.getpid()

    with Workers(2) as workers, counting(10, "simulating") as advance:
        assert os.getpid() not in dict(workers.stream(work, None, [2, 3], advance, LONG_SECONDS)).values()
        log.wait(2)
    assert log.lines() == ["[0:02] Working, 0%, 5 grids solved"]


@pytest.mark.parametrize("seconds", [0.0, LONG_SECONDS])
def test_workers_count_their_items_and_not_the_work_inside_them(counts, seconds):
    @stage("Inner")
    def inner(item):
        return sum(in_parallel(abs, range(item)))

    with showing(), Workers(2), stage("Outer"):
        assert in_parallel(inner, range(5), seconds) == [0, 0, 1, 3, 6]
    assert counts == [(("Outer",), 5, 5)]


def test_the_bar_makes_way_for_other_text_fits_the_width_and_leaves_nothing(monkeypatch):
    screen = Terminal()
    monkeypatch.setattr(sys, "stdout", screen)
    monkeypatch.setattr(sys, "stderr", screen)
    with Watched(Screen(screen)) as display:
        with stage("Solving the grids"), counting(4) as advance:
            display.wait(2)
            advance(1)
            display.tick()
            assert screen.rows() == ["0:02 Solving the grids [#####---------------] 25% about 6 s left"]
            print("Half a", end=" ")
            display.tick()
            print("warning", file=sys.stderr)
            with stage("Long " * 30):
                display.tick()
            assert len(screen.rows()[1]) == 79 and screen.rows()[1].endswith("25% about 6 s left")
        display.wait(1)
        assert re.fullmatch(r"0:03 Working \[-*###-*\]", screen.rows()[1])
    assert screen.rows() == ["Half a warning", ""] and sys.stdout is sys.stderr is screen


@pytest.mark.parametrize("command", ["value", "run"])
def test_a_command_keeps_its_progress_out_of_its_json(command, counts, capsys, tmp_path, monkeypatch):
    arguments = [command, str(bundled_study("gmab")), "--json", *(f"--set={k}={v}" for k, v in SMALL.items())]
    arguments += ["--out", str(tmp_path), "--no-report", "--overwrite"] * (command == "run")
    for switched_off in (False, True):
        with pytest.raises(SystemExit, match="0"):
            main(arguments)
        printed = capsys.readouterr()
        assert json.loads(printed.out) and not re.search("[\r\x1b]", printed.err)
        assert bool(re.search(r"^\[\d+:\d\d\] [A-Z]", printed.err, re.MULTILINE)) != switched_off
        monkeypatch.setenv("GIMMEL_PROGRESS", "off")
    assert all(done == total for _, done, total in counts)
    assert "gimmel-progress" not in [thread.name for thread in threading.enumerate()]


@pytest.mark.parametrize("asked", [False, True])
def test_python_shows_progress_only_if_asked(asked, counts, monkeypatch):
    monkeypatch.setattr(sys, "stderr", screen := Terminal())
    backtest.run(bundled_study("gmab"), None, SMALL, report=False, progress=asked)
    shown = screen.getvalue()
    assert "Simulating 40 paths [####################] 100%" in shown if asked else not shown
    assert ((("Simulating 40 paths",), 13 * 40, 13 * 40) in counts) == asked
