"""What the `glucofed site` commands share."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

DEFAULT_FOLDER = Path("glucofed-site")
Folder = Annotated[Path, Option("--dir", metavar="DIR", help="The site's folder.")]
PatientId = Annotated[str, Argument(metavar="ID", help="The patient's id.")]
