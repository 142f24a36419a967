"""`glucofed site follow`."""

import json
from pathlib import Path
from typing import Annotated

from typer import Argument, Option, Typer

import glucofed_client
from glucofed.cli.options import Json
from glucofed_client.commands.options import DEFAULT_FOLDER, Folder, PatientId

follow = Typer(help="Follow patients' Nightscout sites.", no_args_is_help=True, rich_markup_mode=None)


@follow.command("add")
def add_feed(
    patient: PatientId,
    url: Annotated[str, Argument(metavar="URL", help="The address of their Nightscout, as https://NAME.")],
    token_file: Annotated[Path, Option(metavar="FILE", help="A file that holds a token with the role `readable`.")],
    folder: Folder = DEFAULT_FOLDER,
) -> None:
    """Have `site serve` fetch a patient's history, and keep up."""
    glucofed_client.Ward(folder).follow(patient, url, token_file=token_file)
    print("The patient is followed while `glucofed site serve` runs. The site keeps its own copy of the token.")


@follow.command("list")
def list_feeds(folder: Folder = DEFAULT_FOLDER, as_json: Json = False) -> None:
    """Show who is followed, and why a feed fails."""
    from glucofed.utils.terminal import print_table

    feeds = glucofed_client.Ward(folder).feeds()
    if as_json:
        print(json.dumps(feeds, indent=2))
    elif feeds:
        states = (each["fault"] or ("Working" if each["reconciled"] else "History not fetched yet") for each in feeds)
        rows = [[each["patient"], each["url"] or "-", state] for each, state in zip(feeds, states, strict=True)]
        print_table(["Patient", "Address", "When last served"], rows, 3)
    else:
        print("No patient is followed.")


@follow.command("remove")
def remove_feed(
    patient: PatientId,
    folder: Folder = DEFAULT_FOLDER,
    delete_records: Annotated[bool, Option("--delete-records", help="Also delete what was fetched.")] = False,
) -> None:
    """Stop following a patient, and delete the token."""
    glucofed_client.Ward(folder).unfollow(patient, delete_records=delete_records)
    print(f"The patient is no longer followed. What was fetched is {'deleted' if delete_records else 'kept'}.")
