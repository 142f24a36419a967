"""The arguments that several commands share."""

import inspect
import sys
from collections.abc import Callable
from functools import wraps
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from glucofed.errors import GlucofedError
from glucofed.records.options import ReadOptions

Command = Callable[..., None]
Paths = Annotated[list[Path], Argument(metavar="PATH...", help="One patient's files and folders, which are merged.")]
ModelFolder = Annotated[
    Path | None,
    Option("--model", metavar="DIR", help="A run's model/ or patients/<id>/ folder. Default: the starter model."),
]
Patient = Annotated[str | None, Option("--patient", metavar="ID", help="Pick this patient out of a cohort.")]
DisplayUnits = Annotated[
    str | None, Option(metavar="UNIT", help="Show mg/dL or mmol/L. Default: --units, or the unit of the files.")
]
IsCohort = Annotated[bool, Option("--cohort", help="Read PATH as many patients, not as one.")]
Overrides = Annotated[
    list[str] | None, Argument(metavar="KEY=VALUE...", help="Settings to change, as Hydra overrides.")
]
Overwrite = Annotated[bool, Option("--overwrite", help="Replace an earlier result at --out.")]
Yes = Annotated[bool, Option("--yes", help="Do not ask first.")]
Json = Annotated[bool, Option("--json", help="Print JSON.")]


def with_read_options(one_patient: bool = True) -> Callable[[Command], Command]:
    """Offer the flags of `_read_options` in place of a command's argument `options`, and pass it their result."""
    flags = dict(inspect.signature(_read_options).parameters)
    if not one_patient:
        del flags["one_patient"]

    def decorate(command: Command) -> Command:
        @wraps(command)
        def with_flags(**arguments: Any) -> None:
            options = _read_options(**{name: arguments.pop(name) for name in flags})
            command(**arguments, options=options)

        parameters: list[inspect.Parameter] = []
        for name, parameter in inspect.signature(command).parameters.items():
            parameters += flags.values() if name == "options" else [parameter]
        with_flags.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
        with_flags.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
        return with_flags

    return decorate


def _read_options(
    *,
    timezone: Annotated[
        str | None, Option(metavar="ZONE", help="The time zone of the exports, such as Europe/London.")
    ] = None,
    date_order: Annotated[
        str | None, Option(metavar="ORDER", help="day-first or month-first, if the dates could be either.")
    ] = None,
    units: Annotated[
        str | None, Option(metavar="UNIT", help="mg/dL or mmol/L, if a file does not state its unit.")
    ] = None,
    columns: Annotated[
        list[str] | None,
        Option("--column", metavar="KIND=NAME", help="Name a column, such as glucose=Value. Can be repeated."),
    ] = None,
    one_patient: Annotated[
        bool, Option("--one-patient", help="Merge files as one person's, even if nothing in them shows that they are.")
    ] = False,
) -> ReadOptions:
    titles = {}
    for column in columns or []:
        role, _, title = column.partition("=")
        if not title.strip():
            raise GlucofedError(f"--column {column} names no column. Write it as --column glucose=NAME.")
        titles[role] = title
    return ReadOptions.parse(timezone, date_order, units, titles, one_patient)


def is_confirmed(question: str) -> bool:
    from glucofed.utils.terminal import printable

    print(printable(question), "[y/N] ", end="", file=sys.stderr, flush=True)
    return sys.stdin.readline().strip().lower() in ("y", "yes")
