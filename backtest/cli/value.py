"""`gimmel value`: the liability's value, Greeks and Gimmel."""

from typing import Annotated

import typer

from backtest.cli.common import Json, Overwrite, Set, StudyFile, print_json, show, warn

Time = Annotated[float, typer.Option("--time", metavar="YEARS", help="Value this long after the start.")]
Index = Annotated[
    float | None, typer.Option("--index", metavar="LEVEL", help="The index; accounts follow it.")
]
Variance = Annotated[
    float | None, typer.Option("--variance", metavar="V", help="0.04 is a volatility of 20%.")
]
Rate = Annotated[float | None, typer.Option("--rate", metavar="R", help="The short rate; 0.03 is 3%.")]
ChainRule = Annotated[
    bool, typer.Option("--chain-rule", help="Split delta, vega and rho into direct and lapse-induced parts.")
]
Paths = Annotated[int | None, typer.Option("--paths", metavar="N", help="Paths for the chain rule.")]
FairFee = Annotated[bool, typer.Option("--fair-fee", help="Find the rider fee that makes the value zero.")]
FairRate = Annotated[bool, typer.Option("--fair-withdrawal-rate", help="Find the withdrawal rate that does.")]
Page = Annotated[
    str | None,
    typer.Option("--out", metavar="FILE", help="Also write a page with pictures, ending in .html."),
]


def command(
    study: StudyFile,
    changes: Set = None,
    time: Time = 0.0,
    index: Index = None,
    variance: Variance = None,
    rate: Rate = None,
    chain_rule: ChainRule = False,
    paths: Paths = None,
    fair_fee: FairFee = False,
    fair_withdrawal_rate: FairRate = False,
    out: Page = None,
    overwrite: Overwrite = False,
    as_json: Json = False,
) -> None:
    """Value the guarantee, with its Greeks and Gimmel, without lapses and under static and dynamic lapse."""
    from backtest.study.loading import load_study
    from backtest.valuation.value import value
    from market_data.errors import InputError
    from results.book import book_displays

    if out is not None and not out.lower().endswith((".html", ".htm")):
        raise InputError(f"--out {out} is no name for a page. End it in .html.")
    loaded = load_study(study, changes or ())
    valuation = value(
        loaded,
        time=time,
        index=index,
        variance=variance,
        rate=rate,
        chain_rule=chain_rule,
        paths=paths,
        fair_fee=fair_fee,
        fair_withdrawal_rate=fair_withdrawal_rate,
    )
    if out:
        from backtest.valuation.page import valuation_page
        from results.export import save

        save({out: valuation_page(loaded, valuation, study.name).encode()}, overwrite)
    book, warnings = {}, list(valuation.warnings)
    if loaded.book and (time, index, variance, rate) == (0, None, None, None):
        from backtest.book.tables import book_tables, grouping_warnings

        book = book_tables(loaded)
        warnings += grouping_warnings(book)
    if as_json:
        print_json(valuation.to_dict() | {name: table.to_dicts() for name, table in book.items()})
    else:
        show(*valuation.tables(), *book_displays(book.get), *([f"Wrote {out}"] if out else []))
    warn(warnings)
