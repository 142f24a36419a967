"""The `glucofed` command. Each package adds its subcommands through the entry point group `glucofed.commands`."""

import sys
from importlib.metadata import entry_points, version
from typing import Annotated, NoReturn

import typer
import typer.core

from glucofed.deployment.children import exit_with_parent
from glucofed.errors import GlucofedError, RunFailedError

EXIT_FAILED = 1
EXIT_USER_MISTAKE = 2


def build_app() -> typer.Typer:
    # Otherwise typer would escape the brackets of its plain help for rich, as in "\[required]".
    typer.core.HAS_RICH = False
    app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None)
    app.callback()(_glucofed)
    for entry in sorted(entry_points(group="glucofed.commands"), key=lambda entry: entry.name):
        if isinstance(command := entry.load(), typer.Typer):
            app.add_typer(command, name=entry.name)
        else:
            app.command(entry.name)(command)
    return app


def main() -> None:
    exit_with_parent()
    try:
        build_app()(prog_name="glucofed")
    except GlucofedError as error:
        _stop(str(error), EXIT_USER_MISTAKE)
    except RunFailedError as error:
        _stop(str(error), EXIT_FAILED)
    except OSError as error:
        _stop(f"{error.filename}: {error.strerror}." if error.filename else str(error), EXIT_USER_MISTAKE)


def _show_version(asked: bool) -> None:
    if asked:
        print(f"glucofed {version('glucofed')}")
        raise typer.Exit


def _glucofed(
    _: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Federated blood glucose forecasting for type 1 diabetes. Research software, never dosing advice."""


def _stop(message: str, code: int) -> NoReturn:
    from glucofed.utils.progress import as_entry

    print(f"Error: {as_entry(message)}", file=sys.stderr)
    sys.exit(code)
