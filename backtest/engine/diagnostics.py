"""The engine's counts, as warnings for the reader of a run."""

from collections.abc import Mapping

from backtest.engine.plan import Plan


def diagnostic_warnings(plan: Plan, counts: Mapping[str, int]) -> list[str]:
    """A sentence for each guard that acted."""
    warnings = []
    for key, count in counts.items():
        kind, _, name = key.partition(":")
        if count and kind == "off_grid":
            warnings.append(
                f"{count:,} of {counts['look_ups']:,} liability look-ups lay outside the valuation grid "
                "and were extrapolated linearly."
            )
        elif count and kind == "restrikes":
            per_year = count / plan.paths / plan.timeline.horizon
            warnings.append(
                f"The {name.replace('_', ' ')} lost its vega and was struck anew {count:,} times, "
                f"{per_year:.2g} per path and year (hedge.{name}.restrike_below)."
            )
        elif count and kind == "at_option_limit":
            warnings.append(
                f'Strategy "{name}" was held back by hedge.option_limit in {count:,} of '
                f"{counts[f'option_targets:{name}']:,} option targets."
            )
    return warnings
