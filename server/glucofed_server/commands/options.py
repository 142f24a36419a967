"""The option that every `glucofed coordinator` command has."""

from pathlib import Path
from typing import Annotated

from typer import Option

DEFAULT_FOLDER = Path("glucofed-coordinator")
Folder = Annotated[Path, Option("--dir", metavar="DIR", help="The coordinator's folder.")]
