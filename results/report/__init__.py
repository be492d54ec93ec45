"""Self-contained HTML pages."""

from typing import TYPE_CHECKING

from results.store import REPORT

if TYPE_CHECKING:
    from results.folder import Location
    from results.run import Run


def write_report(run: "Run", stress: "Location | None" = None) -> None:
    """Builds report.html in the run's folder, from its files alone.

    `stress` is a folder that `gimmel stress` wrote; by default `stress/` in the run's folder, if it is there.
    """
    # The sections' own modules import the page shell from this package.
    from results.report.sections import report_page

    run.write(REPORT, report_page(run, stress))
