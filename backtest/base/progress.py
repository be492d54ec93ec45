"""What a command is doing and how long it will take: a bar on a terminal, and plain lines in a log.

Name a piece of work with `stage`. Workers count whatever they are given, so that is all that most work needs.
Outside `showing`, and on a worker, these functions do nothing. None of them changes a figure.
"""

import math
import os
import sys
import threading
from bisect import bisect_right
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, redirect_stderr, redirect_stdout, suppress
from contextvars import ContextVar
from dataclasses import dataclass, field
from time import monotonic
from typing import Any, Literal, NamedTuple, TextIO

Kind = Literal["solving", "simulating"]
"""Rough times of one kind are wrong by about the same factor, so the speed seen in some corrects the rest."""

QUIET_SECONDS = 2.0
"""A command says nothing until it has taken this long."""
LONG_WORK = 10.0
"""Seconds of work ahead that deserve an estimate."""
LOG_SECONDS = 10.0
"""Between lines about one stage, or a tenth of the time so far if that is longer."""
WORKER_BYTES = 250e6
"""A worker process, before it is given any work."""

_TICK, _BAR = 0.2, 20
_PATIENCE = 4.0
"""Seconds for which an estimate waits for the speed to show."""
_MOST_ROUNDS = 5
"""A wait for the first item may be for workers to start, so it is taken for no more items than this."""
_WRONG = 1.5
"""An estimate that is out by this factor is given again."""

_shown: ContextVar["Display | None"] = ContextVar("display", default=None)
solve_listeners: list[Callable[[], None]] = []


@contextmanager
def showing(wanted: bool = True, doing: str = "Working") -> Iterator[None]:
    """Shows the progress of the work inside on standard error. `doing` stands for work that has no name."""
    if not wanted or _shown.get() or sys.stderr is None or os.environ.get("GIMMEL_PROGRESS") == "off":
        yield
        return
    on_screen = sys.stderr.isatty() or "ipykernel" in sys.modules
    display, ended = Display(Screen(sys.stderr) if on_screen else Log(sys.stderr), doing), threading.Event()

    def keep_showing() -> None:
        # The work goes on if nobody is left to read about it.
        with suppress(OSError, ValueError):
            while not ended.wait(_TICK):
                display.tick()

    with ExitStack() as held:
        held.enter_context(display)
        (thread := threading.Thread(target=keep_showing, name="gimmel-progress", daemon=True)).start()
        held.callback(thread.join)
        held.callback(ended.set)
        yield


@contextmanager
def stage(doing: str) -> Iterator[None]:
    """Names the work inside, as in "Grouping the book". It also decorates a function."""
    if display := _shown.get():
        display.stages += (doing,)
    try:
        yield
    finally:
        if display:
            display.stages = display.stages[:-1]


def expect(*, solving: float = 0.0, simulating: float = 0.0, memory: float = 0.0) -> None:
    """Adds to the work ahead: rough seconds on one core, as workers will be told them, and bytes."""
    if display := _shown.get():
        display.expect({"solving": solving, "simulating": simulating}, memory)


@contextmanager
def counting(
    total: int, kind: Kind = "solving", seconds: float = 0.0, workers: int = 1
) -> Iterator[Callable[[int], None]]:
    """Gives a function to tell how much more of the `total` is done. `seconds` is rough, for one core."""
    display = _shown.get()
    if display is None or display.count or not total:
        yield lambda done: None
        return
    count = display.begin(total, kind, seconds, workers)
    try:
        yield lambda done: count.advance(done, display.clock())
    finally:
        display.end(count)


def count_solve() -> None:
    """A grid has been solved. This shows life where paths wait for grids that nobody could foresee."""
    for listener in solve_listeners:
        listener()


@dataclass
class Count:
    """Work whose size is known."""

    total: int
    kind: Kind
    seconds: float
    workers: int
    start: float
    done: int = 0
    _seen: list[tuple[float, int]] = field(default_factory=list)
    _lock: threading.Lock = field(default_factory=threading.Lock)

    def advance(self, done: int, now: float) -> None:
        with self._lock:
            self.done += done
            if done:
                # One entry for each tick is enough.
                if len(self._seen) > 1 and now - self._seen[-2][0] < _TICK:
                    self._seen.pop()
                self._seen.append((now, self.done))

    def left(self, now: float) -> float | None:
        """Seconds, at the speed of the later half: the first also starts workers and solves what it meets."""
        with self._lock:
            if self.done < min(self.workers, self.total):
                return None
            last, done = self._seen[-1]
            earlier = bisect_right(self._seen, ((self.start + last) / 2, math.inf))
            since, before = self._seen[earlier - 1] if earlier else (self.start, 0)
            first = next(each for each in self._seen if each[1] >= min(self.workers, self.total))
            if before < first[1] <= done - 2 * self.workers:
                since, before = first
        if done <= before or last <= since:
            return None
        each = (last - since) / (done - before)
        # It counts down while the items in hand are worked on, and up again once they are overdue.
        in_hand, waited = min(self.workers, self.total - done) * each, now - last
        return (self.total - done) * each - min(waited, in_hand) + max(waited - in_hand, 0.0)


@dataclass(frozen=True)
class Status:
    doing: str
    elapsed: float
    """Seconds since the command began."""
    share: float | None = None
    left: float | None = None
    solved: int = 0

    @property
    def details(self) -> list[str]:
        return [
            *([f"about {duration(self.left)} left"] if self.left else []),
            *([f"{self.solved:,} grid{'s' * (self.solved > 1)} solved"] if self.solved else []),
        ]

    @property
    def clock(self) -> str:
        minutes, seconds = divmod(int(self.elapsed), 60)
        hours, minutes = divmod(minutes, 60)
        return f"{hours}:{minutes:02}:{seconds:02}" if hours else f"{minutes}:{seconds:02}"


class Log:
    """Whole lines, now and then."""

    def __init__(self, stream: TextIO) -> None:
        self._stream = stream
        self._written: Status | None = None
        self._first: Status | None = None

    def open(self, held: ExitStack) -> None:
        pass

    def say(self, sentence: str) -> None:
        self._stream.write(f"{sentence}\n")
        self._stream.flush()

    def show(self, status: Status) -> None:
        if self._first is None or self._first.doing != status.doing:
            self._first = status
        if last := self._written:
            is_new = status.doing != last.doing and status.elapsed - self._first.elapsed >= QUIET_SECONDS
            if not is_new and status.elapsed - last.elapsed < max(LOG_SECONDS, status.elapsed / 10):
                return
        self._written = status
        share = [] if status.share is None else [f"{math.floor(100 * status.share)}%"]
        self.say(", ".join([f"[{status.clock}] {status.doing}", *share, *status.details]))


class Screen:
    """One line that is written over. A carriage return does that on any terminal, and in a notebook."""

    def __init__(self, stream: TextIO) -> None:
        self._stream, self._lock = stream, threading.RLock()
        self._drawn, self._mid_line = 0, False

    def open(self, held: ExitStack) -> None:
        held.enter_context(redirect_stderr(_Beside(self, sys.stderr)))
        held.enter_context(redirect_stdout(sys.stdout and _Beside(self, sys.stdout)))
        held.callback(self._erase)

    def say(self, sentence: str) -> None:
        if not self._mid_line:
            self.write(self._stream, f"{sentence}\n")

    def show(self, status: Status) -> None:
        if status.share is None:
            at = int(status.elapsed / _TICK) % (_BAR - 2)
            bar = f"[{('-' * at + '###').ljust(_BAR, '-')}]"
        else:
            bar = f"[{('#' * int(_BAR * status.share)).ljust(_BAR, '-')}] {math.floor(100 * status.share):2}%"
        # A line that wraps cannot be written over.
        width, rest = self._columns() - 1, " ".join([bar, ", ".join(status.details)]).rstrip()
        if len(status.clock) + len(status.doing) + len(rest) + 2 > width:
            rest = rest[_BAR + 3 :]
        line = f"{status.clock} {status.doing[: max(width - len(status.clock) - len(rest) - 2, 10)]} {rest}"
        with self._lock:
            if not self._mid_line:
                self._stream.write(f"\r{line.ljust(self._drawn)[:width]}")
                self._stream.flush()
                self._drawn = min(len(line), width)

    def write(self, stream: TextIO, text: str) -> int:
        """Other text takes the bar's place, and the bar comes back below it."""
        with self._lock:
            self._erase()
            written = stream.write(text)
            if text:
                self._mid_line = not text.endswith("\n")
                stream.flush()
        return written

    def _erase(self) -> None:
        with self._lock, suppress(OSError, ValueError):
            if self._drawn:
                blank, self._drawn = " " * self._drawn, 0
                self._stream.write(f"\r{blank}\r")
                self._stream.flush()

    def _columns(self) -> int:
        with suppress(OSError, ValueError):
            return os.get_terminal_size(self._stream.fileno()).columns or 80
        return 80


class _Beside:
    """A stream that shares the screen with the bar."""

    def __init__(self, screen: Screen, stream: TextIO) -> None:
        self._screen, self._stream = screen, stream

    def write(self, text: str) -> int:
        return self._screen.write(self._stream, text)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)


class _Estimate(NamedTuple):
    at: float
    left: float
    memory: float


class Display:
    """Follows the work inside a `with` block. Each `tick` tells the outlet how it stands."""

    def __init__(self, outlet: Log | Screen, doing: str, clock: Callable[[], float] = monotonic) -> None:
        self._outlet, self._doing, self.clock = outlet, doing, clock
        self.stages: tuple[str, ...] = ()
        self.count: Count | None = None
        self._start, self._solved = clock(), 0
        self._ahead: dict[Kind, float] = {}
        self._finished: list[tuple[Kind, float, float]] = []
        """Each count since work was last expected: the seconds that it took, and its rough seconds."""
        self._told: _Estimate | None = None
        self._memory, self._weighed = 0.0, -math.inf

    def __enter__(self) -> "Display":
        self._held = held = ExitStack()
        held.callback(_shown.reset, _shown.set(self))
        solve_listeners.append(self._count_solve)
        held.callback(solve_listeners.remove, self._count_solve)
        self._outlet.open(held)
        return self

    def __exit__(self, *failure: object) -> None:
        self._held.close()

    def expect(self, work: dict[Kind, float], memory: float) -> None:
        self._ahead = {kind: self._ahead.get(kind, 0.0) + seconds for kind, seconds in work.items()}
        self._memory = max(self._memory, memory_in_use() + memory)
        self._told, self._finished = None, []

    def begin(self, total: int, kind: Kind, seconds: float, workers: int) -> Count:
        if kind in self._ahead:
            self._ahead[kind] = max(self._ahead[kind] - seconds, 0.0)
        self.count = count = Count(total, kind, seconds, workers, self.clock())
        self._solved = 0
        return count

    def end(self, count: Count) -> None:
        self.count, self._solved = None, 0
        self._finished.append((count.kind, self.clock() - count.start, count.seconds))

    def tick(self) -> None:
        now, count = self.clock(), self.count
        if now - self._start < QUIET_SECONDS:
            return
        first, *inner = self.stages or (self._doing,)
        doing = ": ".join([first, *(name[0].lower() + name[1:] for name in inner)])
        if count is None:
            self._outlet.show(Status(doing, now - self._start, solved=self._solved))
            return
        left = count.left(now)
        if now - count.start >= (_PATIENCE if left is None else QUIET_SECONDS / 2):
            self._estimate(count, left, now)
        solved = self._solved if count.kind == "simulating" else 0
        self._outlet.show(Status(doing, now - self._start, min(count.done / count.total, 1.0), left, solved))

    def _estimate(self, count: Count, left: float | None, now: float) -> None:
        """Says what the work will take, and says it again if that proves wrong."""
        if self._told and (left is None or now - self._told.at < max(LOG_SECONDS, (now - self._start) / 4)):
            return
        left = self._all_left(count, left, now - count.start)
        if left < LONG_WORK or now - self._weighed < QUIET_SECONDS:
            return
        # Work as long as this goes to processes, which may not have started yet.
        processes = 1 + count.workers * (count.workers > 1)
        self._weighed, self._memory = now, max(self._memory, memory_in_use(), processes * WORKER_BYTES)
        if (told := self._told) and self._memory <= _WRONG * told.memory:
            # A stage's own line keeps its time up to date, so only a longer one is news.
            thought = told.at + told.left - now if self._ahead else told.left
            sooner = bool(self._ahead) and left < min(thought / _WRONG, thought - LONG_WORK)
            if not (sooner or left > max(thought * _WRONG, thought + LONG_WORK)):
                return
        self._told = _Estimate(now, left, self._memory)
        self._outlet.say(
            f"{'The work' if self._ahead else 'This stage'} will take about {duration(left)} more, "
            f"and about {size(self._memory)} of memory."
        )

    def _all_left(self, count: Count, left: float | None, spent: float) -> float:
        """The seconds for this count and for the work ahead, each kind at its mean speed so far."""
        if left is None:
            # Nothing is finished, so each item takes at least as long as this.
            rounds = math.ceil(count.total / count.workers) if count.kind == "solving" else 2
            left = max(count.seconds / count.workers, spent * min(rounds, _MOST_ROUNDS)) - spent
        seen = [*self._finished, (count.kind, spent + left, count.seconds)]
        for kind, ahead in self._ahead.items():
            alike = [(taken, rough) for its_kind, taken, rough in seen if its_kind == kind and rough]
            taken, rough = map(sum, zip(*alike, strict=True)) if alike else (1.0, count.workers)
            left += ahead * taken / rough
        return left

    def _count_solve(self) -> None:
        self._solved += 1


def memory_in_use(pid: int | None = None) -> float:
    """The bytes of this or another process, with its workers. On Linux, pages that they share count once."""
    import psutil

    parent, total = psutil.Process(pid), 0
    for process in (parent, *parent.children(recursive=True)):
        with suppress(psutil.Error):
            memory = process.memory_full_info() if sys.platform == "linux" else process.memory_info()
            total += getattr(memory, "pss", memory.rss)
    return total


def duration(seconds: float) -> str:
    """No finer than an estimate deserves."""
    if seconds < 20:
        return f"{max(round(seconds), 1)} s"
    if seconds < 117.5:
        return f"{5 * round(seconds / 5)} s"
    return f"{seconds / 60:.0f} min" if seconds < 5400 else f"{seconds / 3600:.1f} h"


def size(memory: float) -> str:
    return f"{max(round(memory / 1e8), 1) * 100} MB" if memory < 950e6 else f"{memory / 1e9:.1f} GB"
