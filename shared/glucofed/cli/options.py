"""The arguments that several commands share."""

import sys
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from glucofed.errors import GlucofedError

Paths = Annotated[list[Path], Argument(metavar="PATH...", help="One patient's files and folders, which are merged.")]
ModelFolder = Annotated[
    Path | None,
    Option("--model", metavar="DIR", help="A run's model/ or patients/<id>/ folder. Default: the starter model."),
]
Patient = Annotated[str | None, Option("--patient", metavar="ID", help="Pick this patient out of a cohort.")]
Timezone = Annotated[
    str | None, Option("--timezone", metavar="ZONE", help="The time zone of the exports, such as Europe/London.")
]
DateOrder = Annotated[
    str | None, Option("--date-order", metavar="ORDER", help="day-first or month-first, if the dates could be either.")
]
Units = Annotated[
    str | None, Option("--units", metavar="UNIT", help="mg/dL or mmol/L, if a file does not state its unit.")
]
DisplayUnits = Annotated[
    str | None, Option(metavar="UNIT", help="Show mg/dL or mmol/L. Default: --units, or the unit of the files.")
]
Columns = Annotated[
    list[str] | None,
    Option("--column", metavar="KIND=NAME", help="Name a column, such as glucose=Value. Can be repeated."),
]
OnePatient = Annotated[
    bool, Option("--one-patient", help="Merge files as one person's, even if nothing in them shows that they are.")
]
IsCohort = Annotated[bool, Option("--cohort", help="Read PATH as many patients, not as one.")]
Overrides = Annotated[
    list[str] | None, Argument(metavar="KEY=VALUE...", help="Settings to change, as Hydra overrides.")
]
Overwrite = Annotated[bool, Option("--overwrite", help="Replace an earlier result at --out.")]
Yes = Annotated[bool, Option("--yes", help="Do not ask first.")]
Json = Annotated[bool, Option("--json", help="Print JSON.")]


def read_options(
    timezone: str | None,
    date_order: str | None,
    units: str | None,
    columns: list[str] | None,
    one_patient: bool = False,
) -> dict[str, Any]:
    """The keyword arguments of `read_patient` and `read_cohort`."""
    named = {}
    for column in columns or []:
        role, _, title = column.partition("=")
        if not title.strip():
            raise GlucofedError(f"--column {column} names no column. Write it as --column glucose=NAME.")
        named[role] = title
    options = {"timezone": timezone, "date_order": date_order, "units": units, "columns": named}
    return options | {"one_patient": True} if one_patient else options


def is_confirmed(question: str) -> bool:
    from glucofed.utils.terminal import printable

    print(printable(question), "[y/N] ", end="", file=sys.stderr, flush=True)
    return sys.stdin.readline().strip().lower() in ("y", "yes")
