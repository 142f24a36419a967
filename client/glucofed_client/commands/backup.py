"""`glucofed site backup` and `restore`."""

from pathlib import Path
from typing import Annotated

from typer import Option, Typer

import glucofed_client
from glucofed.cli.backup import BackupFile, Later, confirming_loss, print_restored
from glucofed.cli.options import Overwrite, Yes
from glucofed_client.commands.options import DEFAULT_FOLDER, Folder

commands = Typer()


@commands.command()
def backup(file: BackupFile, folder: Folder = DEFAULT_FOLDER, overwrite: Overwrite = False) -> None:
    """Copy the site's state into one file, also while it runs."""
    glucofed_client.Ward(folder).backup(file, overwrite=overwrite)
    print(f"{file} holds the site's key and patient data, but not the exports. Keep it as safe as those.")


@commands.command()
def restore(
    file: BackupFile,
    folder: Folder = DEFAULT_FOLDER,
    later: Later = None,
    data: Annotated[Path | None, Option(metavar="PATH", help="The folder of exports, if that has moved.")] = None,
    yes: Yes = False,
) -> None:
    """Make a site's folder from a backup."""
    print_restored(
        folder, glucofed_client.Ward(folder).restore(file, later=later, data=data, confirm=confirming_loss(yes))
    )
