"""The `gimmel` command. Each subcommand is `command`, a function or a Typer app, in its own module."""

import gc
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from typing import Annotated

import typer

from backtest.base.processes import tune_process
from backtest.base.progress import showing
from backtest.cli.common import say
from backtest.cli.encoding import spell_out_missing_signs
from market_data.base.errors import InputError
from results.errors import ResultsError

COMMANDS = {
    "demo": "Running", "init": "Writing", "value": "Valuing", "run": "Running", "stress": "Stress testing",
    "optimise": "Fitting", "effectiveness": "Testing effectiveness", "validate": "Validating",
    "calibrate": "Calibrating", "report": "Writing the report", "compare": "Comparing", "export": "Exporting",
    "replay": "Replaying",
}  # fmt: skip
"""Each with what the progress bar calls those of its stages that have no name."""

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False)


def _print_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        print(version("gimmel-backtest"))
        raise typer.Exit


@app.callback()
def _root(
    context: typer.Context,
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    """Backtest hedges of variable-annuity guarantees with dynamic lapse. Start with `gimmel demo`."""
    context.with_resource(showing(doing=COMMANDS[str(context.invoked_subcommand)]))


@contextmanager
def _interruptible() -> Iterator[None]:
    """Typer would drop the note that says how to carry on."""
    try:
        yield
    except KeyboardInterrupt as interrupt:
        say(_with_notes("Interrupted.", interrupt), err=True)
        raise typer.Exit(130) from None


def _with_notes(message: str, error: BaseException) -> str:
    return " ".join([message, *getattr(error, "__notes__", ())])


for _name in COMMANDS:
    _command = import_module(f"backtest.cli.{_name}").command
    if isinstance(_command, typer.Typer):
        app.add_typer(_command, name=_name)
    else:
        app.command(_name)(_interruptible()(_command))


def program() -> None:
    """The installed command."""
    tune_process()
    try:
        main()
    finally:
        # Spares the search for garbage as Python ends.
        gc.freeze()


def main(arguments: list[str] | None = None) -> None:
    """Runs a command. Bad input ends with one message and exit status 2."""
    spell_out_missing_signs()
    try:
        app(arguments, prog_name="gimmel")
    except (InputError, ResultsError) as error:
        say(f"Error: {error}", err=True)
        sys.exit(2)
    except OSError as error:
        checks = "the path, its permissions and the free space, and that no other program has it open"
        checks = "the connection" if isinstance(error, ConnectionError) else checks
        say(_with_notes(f"Error: {error}. Check {checks}.", error), err=True)
        sys.exit(2)
