"""`gimmel report`: rebuild a run's report from its files."""

from backtest.cli.common import RunFolder, StressFolder


def command(run: RunFolder, stress: StressFolder = None) -> None:
    """Rebuild RUN/report.html from the run's files."""
    from results import write_report
    from results.storage.store import REPORT

    write_report(run, stress=stress)
    print(f"Wrote {run.rstrip('/')}/{REPORT}")
