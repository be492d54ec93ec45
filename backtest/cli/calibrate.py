"""`gimmel calibrate`: fit study parameters to market data, fund prices or lapse experience."""

from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer

from backtest.cli.common import Json, Overwrite, print_json, show, warn
from market_data.base.errors import InputError

if TYPE_CHECKING:
    from market_data.calibration.estimates import Calibration

command = typer.Typer(
    no_args_is_help=True, help="Fit the market model, a fund map or the lapse function to data."
)


def _option(text: str, metavar: str | None = None, *names: str, **more: Any) -> Any:
    return typer.Option(*names, help=text, metavar=metavar, show_default=False, **more)


def _day(text: str) -> Any:
    return _option(text, "YYYY-MM-DD", formats=["%Y-%m-%d"])


def _existing(file: Path | None) -> Path | None:
    if file is not None and not file.is_file():
        raise InputError(f"There is no file {file}. Check the path.")
    return file


def _file(text: str) -> Any:
    return _option(text, "FILE", callback=_existing)


def _toml_name(out: str | None) -> str | None:
    if out is not None and not out.lower().endswith(".toml"):
        raise InputError(f"--out {out} is not a TOML file. End it in .toml.")
    return out


File = Annotated[
    Path,
    typer.Argument(
        metavar="FILE", help="A CSV, Excel or Parquet file.", show_default=False, callback=_existing
    ),
]
Sheet = Annotated[str | None, _option("The sheet of a workbook.", "NAME")]
Hold = Annotated[list[str] | None, _option("Fix a parameter, such as kappa=1.5; repeatable.", "NAME=VALUE")]
RateUnit = Annotated[Literal["percent", "decimal"] | None, _option("Whether a file writes 5% as 5 or 0.05.")]
DayFirst = Annotated[bool | None, _option("How to read 01/02/2008.", None, "--day-first/--month-first")]
Out = Annotated[
    str | None,
    _option("Write the section, and beside it a page with the fit.", "FILE.toml", callback=_toml_name),
]


@command.command()
def history(
    equity: Annotated[Path | None, _file("Closes of the index.")] = None,
    vix: Annotated[Path | None, _file("Closes of its 30-day volatility index.")] = None,
    rate: Annotated[Path | None, _file("Three-month bill yields.")] = None,
    curve: Annotated[Path | None, _file("Par yields, which give today's curve and how it moves.")] = None,
    volatility: Annotated[
        list[str] | None, _option("A longer volatility index with its years, as VIX6M.csv=0.5.", "FILE=YEARS")
    ] = None,
    dataset: Annotated[Literal["arch"] | None, _option("Take the index and bills from this package.")] = None,
    start: Annotated[datetime | None, _day("The first day; by default the first in all files.")] = None,
    end: Annotated[datetime | None, _day("The last day; by default the last in all files.")] = None,
    dividend_yield: Annotated[float | None, _option("By default 0.02 for a price index.", "Q")] = None,
    equity_column: Annotated[str | None, _option("The column of --equity.", "COLUMN")] = None,
    vix_column: Annotated[str | None, _option("The column of --vix.", "COLUMN")] = None,
    rate_column: Annotated[str | None, _option("The column of --rate.", "COLUMN")] = None,
    curve_tenor: Annotated[float | None, _option("The maturity of a curve with one yield.", "YEARS")] = None,
    rate_unit: RateUnit = None,
    day_first: DayFirst = None,
    out: Out = None,
    overwrite: Overwrite = False,
    as_json: Json = False,
) -> None:
    """The valuation model and the real-world market from daily history, with or without the VIX."""
    from backtest.calibration import calibrate_history

    found = calibrate_history(
        equity=equity, vix=vix, rate=rate, curve=curve, dataset=dataset, start=start, end=end,
        dividend_yield=dividend_yield, equity_column=equity_column, vix_column=vix_column,
        rate_column=rate_column, curve_tenor=curve_tenor, rate_unit=rate_unit, day_first=day_first,
        volatility=[_index(text) for text in volatility or ()],
    )  # fmt: skip
    _present(found, out, overwrite, as_json)


@command.command()
def options(
    file: File,
    spot: Annotated[float | None, _option("The index level.", "LEVEL")] = None,
    rate: Annotated[float | None, _option("The interest rate; 0.03 is 3%.", "R")] = None,
    dividend_yield: Annotated[float | None, _option("By default from put-call parity.", "Q")] = None,
    date: Annotated[datetime | None, _day("The day of the quotes, if expiries are dates.")] = None,
    time_unit: Annotated[
        Literal["years", "months", "days"] | None, _option("The unit of terms given as plain numbers.")
    ] = None,
    hold: Hold = None,
    sheet: Sheet = None,
    rate_unit: RateUnit = None,
    day_first: DayFirst = None,
    out: Out = None,
    overwrite: Overwrite = False,
    as_json: Json = False,
) -> None:
    """Risk-neutral Heston and the volatility term structure from one day's option quotes."""
    from backtest.calibration import calibrate_options

    found = calibrate_options(
        _source(file, sheet), hold=_held(hold), spot=spot, rate=rate, dividend_yield=dividend_yield,
        date=date, time_unit=time_unit, rate_unit=rate_unit, day_first=day_first,
    )  # fmt: skip
    _present(found, out, overwrite, as_json)


@command.command()
def curve(
    file: File,
    date: Annotated[datetime | None, _day("The day, in a file of many; by default the last.")] = None,
    quoting: Annotated[
        Literal["par", "continuous", "annual"] | None, _option("Par yields, or zero yields so compounded.")
    ] = None,
    hold: Hold = None,
    sheet: Sheet = None,
    rate_unit: RateUnit = None,
    day_first: DayFirst = None,
    out: Out = None,
    overwrite: Overwrite = False,
    as_json: Json = False,
) -> None:
    """Risk-neutral CIR from the Treasury's curve, or from a table of maturities and yields."""
    from backtest.calibration import calibrate_curve

    found = calibrate_curve(
        _source(file, sheet), hold=_held(hold), date=date, quoting=quoting, rate_unit=rate_unit,
        day_first=day_first,
    )  # fmt: skip
    _present(found, out, overwrite, as_json)


@command.command()
def lapse(
    file: File,
    model: Annotated[Literal["logistic", "aaa"], typer.Option(help="The lapse model.")] = "logistic",
    exposure: Annotated[Literal["policies", "policy-years"] | None, _option("What exposure counts.")] = None,
    periods_per_year: Annotated[
        int | None, _option("4 if a row covers a quarter.", "N", min=1, max=52)
    ] = None,
    moneyness: Annotated[
        Literal["account/base", "base/account"], typer.Option(help="Which ratio the table gives.")
    ] = "account/base",
    hold: Hold = None,
    sheet: Sheet = None,
    rate_unit: RateUnit = None,
    day_first: DayFirst = None,
    out: Out = None,
    overwrite: Overwrite = False,
    as_json: Json = False,
) -> None:
    """The lapse function and the non-market factor from a table of exposure, lapses and moneyness."""
    from backtest.calibration import calibrate_lapse

    found = calibrate_lapse(
        _source(file, sheet), model, hold=_held(hold), exposure=exposure, periods_per_year=periods_per_year,
        moneyness=moneyness, rate_unit=rate_unit, day_first=day_first,
    )  # fmt: skip
    _present(found, out, overwrite, as_json)


@command.command()
def funds(
    files: Annotated[
        list[str] | None,
        typer.Argument(
            metavar="FUND",
            help="Each fund's prices, with distributions reinvested, as FILE or NAME=FILE.",
            show_default=False,
        ),
    ] = None,
    equity: Annotated[Path | None, _file("Closes of the main index.")] = None,
    indices: Annotated[
        list[str] | None, _option("Another index, as small=IWM.csv; repeatable.", "NAME=FILE")
    ] = None,
    rate: Annotated[Path | None, _file("Three-month bill yields, which cash earns.")] = None,
    curve: Annotated[Path | None, _file("Par yields, which give the indices' durations.")] = None,
    study: Annotated[
        Path | None, _file("Take those files from its market.history, and end where its replay starts.")
    ] = None,
    start: Annotated[datetime | None, _day("The first day; by default the first in all files.")] = None,
    end: Annotated[datetime | None, _day("The last day; by default the last in all files.")] = None,
    equity_column: Annotated[str | None, _option("The column of --equity.", "COLUMN")] = None,
    rate_column: Annotated[str | None, _option("The column of --rate.", "COLUMN")] = None,
    curve_tenor: Annotated[float | None, _option("The maturity of a curve with one yield.", "YEARS")] = None,
    rate_unit: RateUnit = None,
    day_first: DayFirst = None,
    out: Annotated[
        str | None,
        _option(
            "Write the section, and beside it the map as FILE.csv and a page.",
            "FILE.toml",
            callback=_toml_name,
        ),
    ] = None,
    overwrite: Overwrite = False,
    as_json: Json = False,
) -> None:
    """A fund map by style analysis, and the other indices' betas, durations and correlations."""
    from backtest.calibration import calibrate_funds

    if study and out and Path(out).resolve() == study.resolve():
        raise InputError(f"--out {out} would write the section over the study. Choose another name.")
    found = calibrate_funds(
        _by_name(files or [], "fund"), indices=_by_name(indices or [], "index") or None, study=study,
        equity=equity, rate=rate, curve=curve, start=start, end=end, equity_column=equity_column,
        rate_column=rate_column, curve_tenor=curve_tenor, rate_unit=rate_unit, day_first=day_first,
    )  # fmt: skip
    _present(found, out, overwrite, as_json)


def _by_name(texts: list[str], what: str) -> dict[str, Path | None]:
    from market_data.calibration.funds import check_names

    named = []
    for text in texts:
        name, _, file = text.partition("=")
        if not file or Path(text).is_file():
            if what == "index":
                raise InputError(f"--indices {text}: write it as NAME=FILE, such as small=IWM.csv.")
            name, file = Path(text).stem, text
        named.append((name.strip(), _existing(Path(file))))
    check_names([name for name, _ in named], what)
    return dict(named)


def _source(file: Path, sheet: str | None) -> Any:
    from market_data.files import TableFile

    return TableFile(file=file, sheet=sheet) if sheet else file


def _index(text: str) -> dict[str, Any]:
    file, _, years = text.rpartition("=")
    try:
        return {"tenor": float(years), "file": _existing(Path(file))}
    except ValueError as error:
        advice = f"--volatility {text}: write it as FILE=YEARS, such as VIX6M.csv=0.5."
        raise error if isinstance(error, InputError) and file else InputError(advice) from None


def _held(texts: list[str] | None) -> dict[str, float]:
    held = {}
    for text in texts or ():
        name, _, value = text.partition("=")
        try:
            held[name.strip()] = float(value)
        except ValueError:
            raise InputError(f"--hold {text}: write it as NAME=NUMBER, such as kappa=1.5.") from None
    return held


def _present(calibration: "Calibration", out: str | None, overwrite: bool, as_json: bool) -> None:
    from backtest.presentation.calibration import as_data, output_files, tables
    from results.storage.folder import save
    from results.wording import some_of

    files = output_files(calibration, out) if out else {}
    save(files, overwrite)
    if as_json:
        print_json(as_data(calibration))
    else:
        wanted = "the fund map, the section" if calibration.funds else "the section"
        closing = (
            f"Wrote {some_of(list(files), 3)}"
            if files
            else f"Add --out FILE.toml for {wanted} and its plots."
        )
        show(*tables(calibration), *calibration.notes, closing)
    warn(calibration.warnings)
