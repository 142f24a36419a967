"""`glucofed site follow`."""

import json
from pathlib import Path
from typing import Annotated

from typer import Abort, Argument, Option, Typer, confirm

import glucofed_client
from glucofed.cli.options import Json
from glucofed.errors import GlucofedError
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
    keep_records: Annotated[bool, Option("--keep-records", help="Keep what was fetched.")] = False,
) -> None:
    """Stop following a patient, and delete the token. It asks whether to delete their records too."""
    from glucofed.utils.terminal import printable

    ward = glucofed_client.Ward(folder)
    if delete_records and keep_records:
        raise GlucofedError("Give --delete-records or --keep-records, and not both.")
    if not (delete_records or keep_records) and any(feed["patient"] == patient for feed in ward.feeds()):
        question = f"Delete what was fetched for '{patient}'? Do so if the address was another person's."
        try:
            delete_records = confirm(printable(question), default=None, err=True)
        except Abort:
            raise GlucofedError(
                "Nothing was removed. Give --delete-records if the address was another person's, "
                "or --keep-records to keep what was fetched."
            ) from None
    ward.unfollow(patient, delete_records=delete_records)
    print(f"The patient is no longer followed. What was fetched is {'deleted' if delete_records else 'kept'}.")
