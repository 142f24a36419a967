"""The folder of a description: its JSON, its page, and Table 1 as CSV and SVG."""

from pathlib import Path

from glucofed.errors import GlucofedError
from glucofed.groups.description import FILE_NAME, Description
from glucofed.utils.files import is_occupied, write_text


def check_description_folder(out: Path, overwrite: bool) -> None:
    if is_occupied(out) and not overwrite:
        raise GlucofedError(f"{out} exists. Choose a new folder, or give --overwrite.")


def write_description(out: Path, description: Description, overwrite: bool) -> None:
    check_description_folder(out, overwrite)
    write_text(out / FILE_NAME, description.model_dump_json(indent=2) + "\n")
