"""Each attribution line's share of a strategy's mean, variance and tail.

mean      the line's mean
variance  covariance(line, P&L) / variance(P&L): negative for a line that offsets the others
tail      the line's mean loss on the paths that make up the CTE

Over all lines, each kind of share adds up to 1.
"""

from results.analysis import statistics
from results.analysis.statistics import Estimate, Floats
from results.storage.columns import LAPSE_BASIS_LINES, index_part
from results.storage.shapes import Line, StrategySummary

LABELS = {
    "delta": "Delta",
    "vega": "Vega",
    "rho": "Rho",
    "gamma": "Gamma (static lapse)",
    "gimmel": "Gimmel",
    "cross": "Cross terms",
    "lapse_assumption": "Lapse assumption",
    "lapse_shock": "Lapse shock",
    "lapse_sampling": "Lapse sampling",
    "lapse_unlock": "Lapse unlock",
    "mortality": "Mortality",
    "index_basis": "Other indices",
    "fund_basis": "Fund basis",
    "curve_basis": "Curve basis",
    "volatility_basis": "Volatility basis",
    "skew_basis": "Skew basis",
    "jump": "Jumps",
    "costs": "Costs",
    "unexplained": "Unexplained",
}
LAPSE_BASIS = "Lapse basis risk"
ALWAYS_SHOWN = (LABELS["gimmel"], LAPSE_BASIS)


_PART_LABELS = {
    "rho": {"carry": "Carry and roll-down", "rho_move": "Rho, without carry"},
    "curve_basis": {"curve_move": "Curve basis, without carry"},
    "cross": {
        "cross_equity_rate": "Equity-rate cross-gamma",
        "cross_vanna": "Vanna",
        "cross_rate_convexity": "Rate convexity",
        "cross_other": "Other cross terms",
    },
}


def finest_lines(entry: StrategySummary) -> dict[str, tuple[str, Line]]:
    """A strategy's lines by column, with their labels. A line that has parts gives way to them."""
    parts, prefix, found = entry.get("parts", {}), index_part(""), dict[str, tuple[str, Line]]()
    by_index = {part: f"Delta in {part.removeprefix(prefix)}" for part in parts if part.startswith(prefix)}
    for line, whole in entry["lines"].items():
        labels = by_index if line == "index_basis" else _PART_LABELS.get(line, {})
        split = {part: (label, parts[part]) for part, label in labels.items() if part in parts}
        found |= split or {line: (LABELS[line], whole)}
    return found


def grouped_lines(entry: StrategySummary) -> dict[str, Line]:
    """Those by label, with the two that make up lapse basis risk as one."""
    return dict(
        (LAPSE_BASIS, entry["lapse_basis"]) if line in LAPSE_BASIS_LINES else labelled
        for line, labelled in finest_lines(entry).items()
    )


def is_active(line: Line) -> bool:
    """Whether a line of the summary is anything but zero on every path."""
    return bool(line["mean"] or line["std"])


class Attribution:
    """Splits one strategy's P&L, of shape (paths,), a line at a time."""

    def __init__(self, pnl: Floats, level: float = 0.95) -> None:
        self.pnl = pnl
        self.tail = statistics.Tail(pnl, level)
        self.mean = statistics.mean(pnl)
        self.variance = statistics.variance(pnl)
        self.cte = self.tail.cte()

    def of(self, line: Floats) -> dict[str, Estimate]:
        """The statistics of a line, or of a sum of lines, on the same paths."""
        mean, tail = statistics.mean(line), self.tail.contribution(line)
        return {
            "mean": mean,
            "std": statistics.std(line),
            "tail": tail,
            "mean_share": _share(mean, self.mean, "mean P&L"),
            "variance_share": self._variance_share(line),
            "tail_share": _share(tail, self.cte, "CTE"),
        }

    def _variance_share(self, line: Floats) -> Estimate:
        if self.variance.value == 0:
            return Estimate(None, reason="the P&L does not vary")
        return statistics.covariance(line, self.pnl) / self.variance


def _share(part: Estimate, whole: Estimate, name: str) -> Estimate:
    if whole.value == 0 or whole.significant is False:
        return Estimate(None, reason=f"the {name} is within sampling error of zero")
    return part / whole
