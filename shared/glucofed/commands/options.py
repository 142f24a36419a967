"""The arguments that several commands share."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

Paths = Annotated[list[Path], Argument(metavar="PATH...", help="One patient's files and folders, which are merged.")]
ModelFolder = Annotated[Path, Option("--model", metavar="DIR", help="A run's model/ or patients/<id>/ folder.")]
Patient = Annotated[str | None, Option("--patient", metavar="ID", help="Pick this patient out of a cohort.")]
Timezone = Annotated[str | None, Option("--timezone", metavar="ZONE", help="The patient's zone, as Europe/London.")]
DateOrder = Annotated[
    str | None, Option("--date-order", metavar="ORDER", help="day-first or month-first, if a file leaves it open.")
]
Units = Annotated[str | None, Option("--units", metavar="UNIT", help="mg/dL or mmol/L, if a file leaves it open.")]
Overwrite = Annotated[bool, Option("--overwrite", help="Replace an earlier result at --out.")]
Json = Annotated[bool, Option("--json", help="Print JSON.")]
