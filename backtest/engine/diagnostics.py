"""The engine's counts, as warnings for the reader of a run."""

from collections.abc import Iterator, Mapping

from backtest.engine.plan import Plan
from market_data.pricing.implied import EXTRAPOLATIONS

NOTABLE_SHARE = 0.001
"""Of look-ups off the grid, and of targets at the option limit."""
NOTABLE_RESTRIKES = 0.1
"""Per path and year."""
LARGE_OPTIONS = 0.25
"""Of the opening benefit base: a holding of options that is further in the money than this is counted."""
_OUTSIDE = dict(
    zip(
        EXTRAPOLATIONS,
        ("beyond its strikes", "short of its shortest maturity", "beyond its longest maturity"),
        strict=True,
    )
)


def diagnostic_warnings(plan: Plan, counts: Mapping[str, int]) -> Iterator[str]:
    """A sentence for each safeguard that was needed often. The manifest has all the counts."""
    for key, count in counts.items():
        kind, _, name = key.partition(":")
        per_year = count / plan.paths / plan.timeline.horizon
        if kind == "off_grid" and count > NOTABLE_SHARE * counts["look_ups"]:
            yield (
                f"{count:,} of {counts['look_ups']:,} liability look-ups lay outside the valuation grid "
                "and were extrapolated linearly."
            )
        elif kind == "restrikes" and per_year > NOTABLE_RESTRIKES:
            yield (
                f"The {name.replace('_', ' ')} lost its vega and was struck anew {per_year:.2g} times "
                f"per path and year (its restrike_below)."
            )
        elif kind == "at_option_limit" and count > NOTABLE_SHARE * counts[f"option_targets:{name}"]:
            yield (
                f'Strategy "{name}" was held back by hedge.option_limit in {count:,} of '
                f"{counts[f'option_targets:{name}']:,} option targets."
            )
        elif kind == "surface_marks":
            outside = [
                f"{found:,} were {where}"
                for how, where in _OUTSIDE.items()
                if (found := counts.get(f"{how}:{name}"))
            ]
            if outside:
                yield (
                    f'Of {count:,} prices of "{name}" on the surface, {" and ".join(outside)}. Those prices '
                    "are extrapolated."
                )
        elif kind == "large_options" and count > NOTABLE_SHARE * plan.paths:
            option, _, strategy = name.partition(":")
            key = plan.cases[0].study.key_of(option)
            yield (
                f'On {count:,} of {plan.paths:,} paths, strategy "{strategy}" held options that were in the '
                f"money by over {LARGE_OPTIONS:.0%} of the benefit base, which takes much cash. Such options "
                f"have little vega, so it buys many. To replace them sooner, raise {key}.restrike_below."
            )
