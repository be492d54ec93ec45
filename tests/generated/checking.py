"""Checks the study of one seed, and counts what was exercised."""

import time
import traceback
from collections import Counter
from dataclasses import dataclass, field

import choices
from commands import COMMANDS
from invariants import IN_TURN, ON_EVERY_STUDY
from keys import every_key_changes_something
from trial import Trial

CHECKS = {check.__name__: check for check in (*ON_EVERY_STUDY, *IN_TURN, every_key_changes_something)}
CHECKS |= {f"gimmel_{name}": command for name, command in COMMANDS.items()}

DEAR_ONES = 2
"""How many invariants of `IN_TURN` a study takes."""


@dataclass
class Tally:
    features: Counter = field(default_factory=Counter)
    checks: Counter = field(default_factory=Counter)
    """Studies on which each compared a figure."""
    figures: Counter = field(default_factory=Counter)
    seconds: Counter = field(default_factory=Counter)
    notes: Counter = field(default_factory=Counter)
    failures: list = field(default_factory=list)
    """The seed, check and message of each. The message says how to repeat it."""


def check_study(seed, folder, tally, only=(), budget=choices.BUDGET):
    """`only` names checks to make in place of the seed's own."""
    draft = choices.generate(seed, folder, budget)
    trial = Trial(draft)
    tally.features.update(draft.features)

    def exercised(name):
        # Each check has its own random numbers, so that it can be repeated alone.
        trial.figures, started = 0, time.process_time()
        trial.rng.seed(f"{seed} {name}")
        again = f"python tests/generated --first {seed} --count 1 --budget {budget} --only {name} --keep kept"
        try:
            CHECKS[name](trial)
        except AssertionError as error:
            tally.failures.append((seed, name, f"{error}\n    {again}"))
        except Exception:
            tally.failures.append((seed, name, f"{traceback.format_exc(limit=-3)}    {again}"))
        else:
            tally.checks[name] += trial.figures > 0
            tally.figures[name] += trial.figures
            return trial.figures > 0
        finally:
            tally.seconds[name] += time.process_time() - started
        return True

    if only:
        for name in only:
            exercised(name)
    else:
        for check in (*ON_EVERY_STUDY, every_key_changes_something):
            exercised(check.__name__)
        made = 0
        for name in choices.in_turn(seed, "invariants", {check.__name__: check for check in IN_TURN}):
            made += made < DEAR_ONES and exercised(name)
        exercised(f"gimmel_{choices.in_turn(seed, 'commands', COMMANDS)[0]}")
    tally.notes.update(trial.notes)


def check_quickly(names, folder, first):
    """Makes these checks on small studies from this seed on, until each has compared a figure."""
    tally = Tally()
    for seed in range(first, first + 100):
        if not (left := [name for name in names if not tally.checks[name]]):
            return
        (folder / str(seed)).mkdir()
        check_study(seed, folder / str(seed), tally, left, budget=1)
        assert not tally.failures, "\n".join(message for *_, message in tally.failures)
    raise AssertionError(f"No study exercised {', '.join(left)}.")
