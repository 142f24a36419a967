"""`glucofed site backup`, `restore` and `accept-loss`."""

from pathlib import Path
from typing import Annotated

from typer import Option, Typer

import glucofed_client
from glucofed.cli.backup import BackupFile, Later, confirming_loss, print_restored
from glucofed.cli.options import Overwrite, Yes, is_confirmed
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


@commands.command()
def accept_loss(folder: Folder = DEFAULT_FOLDER, yes: Yes = False) -> None:
    """Go on without state that is lost and has no backup."""

    def confirm(lost: list[str]) -> bool:
        print("\n".join(lost))
        return yes or is_confirmed("Go on all the same?")

    lost = glucofed_client.Ward(folder).accept_loss(confirm=confirm)
    print("The site can be started again." if lost else "Nothing is lost.")
