"""`gimmel value`: the liability's value, Greeks and Gimmel."""

from typing import Annotated

import typer

from backtest.cli.common import Json, Overwrite, Page, Set, StudyFile, check_page, print_json, show, warn

Time = Annotated[float, typer.Option("--time", metavar="YEARS", help="Value this long after the start.")]
Index = Annotated[
    float | None,
    typer.Option("--index", metavar="LEVEL", help="The index, from market.spot; accounts follow it."),
]
Variance = Annotated[
    float | None, typer.Option("--variance", metavar="V", help="As in a ledger; 0.04 is a volatility of 20%.")
]
Rate = Annotated[float | None, typer.Option("--rate", metavar="R", help="The short rate; 0.03 is 3%.")]
ChainRule = Annotated[
    bool, typer.Option("--chain-rule", help="Split delta, vega and rho into direct and lapse-induced parts.")
]
Paths = Annotated[int | None, typer.Option("--paths", metavar="N", help="Paths for the chain rule.")]
AllGreeks = Annotated[
    bool, typer.Option("--all-greeks", help="Also show the higher Greeks and hedge ratios.")
]
FairFee = Annotated[bool, typer.Option("--fair-fee", help="Find the rider fee that makes the value zero.")]
FairRate = Annotated[bool, typer.Option("--fair-withdrawal-rate", help="Find the withdrawal rate that does.")]


def command(
    study: StudyFile,
    overrides: Set = None,
    time: Time = 0.0,
    index: Index = None,
    variance: Variance = None,
    rate: Rate = None,
    chain_rule: ChainRule = False,
    paths: Paths = None,
    fair_fee: FairFee = False,
    fair_withdrawal_rate: FairRate = False,
    all_greeks: AllGreeks = False,
    out: Page = None,
    overwrite: Overwrite = False,
    as_json: Json = False,
) -> None:
    """Value the guarantee, with its Greeks and Gimmel, without lapses and under static and dynamic lapse."""
    from backtest.api.value import valuation_of
    from backtest.study.loading import load_study

    check_page(out)
    loaded = load_study(study, overrides or ())
    valuation = valuation_of(
        loaded, time, index, variance, rate, with_chain_rule=chain_rule, paths=paths, fair_fee=fair_fee,
        fair_withdrawal_rate=fair_withdrawal_rate, in_full=bool(all_greeks or out or as_json),
    )  # fmt: skip
    if out:
        from backtest.presentation.valuation import valuation_page
        from results.storage.folder import save

        save({out: valuation_page(loaded, valuation, study.name).encode()}, overwrite)
    if as_json:
        print_json(valuation.to_dict())
    else:
        show(*valuation.tables(all_greeks), *([f"Wrote {out}"] if out else []))
    warn(valuation.warnings)
