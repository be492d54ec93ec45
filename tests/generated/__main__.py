"""Checks generated studies: python tests/generated --count 300. It exits with 1 if any fails."""

import argparse
import os
import sys
import tempfile
import time
import warnings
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


def main():
    warnings.simplefilter("error", RuntimeWarning)
    arguments, tally = read_arguments(), Tally()
    for seed in range(arguments.first, arguments.first + arguments.count):
        started, known = time.process_time(), len(tally.failures)
        with tempfile.TemporaryDirectory() as scratch:
            os.environ["GIMMEL_CACHE"] = f"{scratch}/surfaces"
            folder = (arguments.keep or Path(scratch)).resolve() / str(seed)
            folder.mkdir(parents=True, exist_ok=True)
            check_study(seed, folder, tally, arguments.only, arguments.budget)
        verdict = "FAILS" if tally.failures[known:] else "holds"
        print(f"Study {seed} {verdict} ({time.process_time() - started:.1f} s)", flush=True)
        for _, name, message in tally.failures[known:]:
            print(f"  {name}: {message}", flush=True)
    show(tally)
    failed = len({seed for seed, *_ in tally.failures})
    print(f"{arguments.count - failed} of {arguments.count} studies hold ({time.process_time():.0f} s).")
    return bool(failed)


if __name__ == "__main__":
    sys.exit(main())
