"""Checks generated studies: python tests/generated --count 300. It exits with 1 if any fails."""

import argparse
import os
import signal
import sys
import tempfile
import time
import warnings
from contextlib import suppress
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import choices
from checking import CHECKS, Tally, check_study


def read_arguments():
    parser = argparse.ArgumentParser("python tests/generated", description=__doc__)
    parser.add_argument("--count", type=int, default=20, help="How many studies.")
    parser.add_argument("--first", type=int, default=0, metavar="SEED", help="The first study's seed.")
    parser.add_argument("--only", nargs="+", default=(), choices=CHECKS, metavar="CHECK", help="Make these.")
    parser.add_argument("--budget", type=int, default=choices.BUDGET, help="Slow features in one study.")
    parser.add_argument("--keep", type=Path, metavar="DIR", help="Keep each study and its runs in DIR/SEED.")
    return parser.parse_args()


def show(tally):
    print("\nStudies with each feature")
    for title, table in choices.TABLES.items():
        print(f"  {title}: " + "; ".join(f"{name} {tally.features[f'{title}: {name}']}" for name in table))
    print(f"\n{'Check':44}{'held on':>8}{'figures':>12}{'failed':>8}{'CPU, s':>8}")
    for name in CHECKS:
        failed = sum(check == name for _, check, _ in tally.failures)
        print(
            f"  {name:42}{tally.checks[name]:8}{tally.figures[name]:12,}{failed:8}{tally.seconds[name]:8.0f}"
        )
    print("\nCases met")
    for note, count in sorted(tally.notes.items()):
        print(f"  {note}: {count:,}")
    unused = [name for name in CHECKS if not tally.checks[name]]
    features = (f"{title}: {name}" for title, table in choices.TABLES.items() for name in table)
    unused += [feature for feature in features if not tally.features[feature]]
    print(f"\nNever exercised: {'; '.join(unused) or 'nothing'}")


def check(seed, arguments, tally):
    started, known = time.process_time(), len(tally.failures)
    with tempfile.TemporaryDirectory() as scratch:
        os.environ["GIMMEL_CACHE"] = f"{scratch}/surfaces"
        folder = (arguments.keep or Path(scratch)).resolve() / str(seed)
        folder.mkdir(parents=True, exist_ok=True)
        check_study(seed, folder, tally, arguments.only, arguments.budget)
    failures = tally.failures[known:]
    print(
        f"Study {seed} {'FAILS' if failures else 'holds'} ({time.process_time() - started:.1f} s)", flush=True
    )
    for _, name, message in failures:
        print(f"  {name}: {message}", flush=True)
    return not failures


def main():
    warnings.simplefilter("error", RuntimeWarning)
    # Stopped early, it still shows its counts.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    arguments, tally, held = read_arguments(), Tally(), []
    with suppress(KeyboardInterrupt):
        for seed in range(arguments.first, arguments.first + arguments.count):
            held.append(check(seed, arguments, tally))
    show(tally)
    print(f"{sum(held)} of {len(held)} studies hold ({time.process_time():.0f} s of CPU).")
    return sum(held) < arguments.count


if __name__ == "__main__":
    sys.exit(main())
