"""The option that every `glucofed site` command has."""

from pathlib import Path
from typing import Annotated

from typer import Option

DEFAULT_FOLDER = Path("glucofed-site")
Folder = Annotated[Path, Option("--dir", metavar="DIR", help="The site's folder.")]
