"""The `glucofed site` commands for tokens, the access log and erasure."""

import json
from typing import Annotated, Any

from typer import Argument, Option, Typer

import glucofed_client
from glucofed.cli.options import Json, Yes, is_confirmed
from glucofed_client.commands.options import DEFAULT_FOLDER, Folder, PatientId

Name = Annotated[str, Argument(metavar="NAME", help="The person or system that holds the token.")]
LISTED_PATIENTS = 3

commands = Typer()
token = Typer(help="Give each person and system a token of their own.", no_args_is_help=True, rich_markup_mode=None)
commands.add_typer(token, name="token")


@token.command("add")
def add_token(
    name: Name,
    role: Annotated[str, Option("--role", metavar="ROLE", help="viewer, editor, feed (may only write) or admin.")],
    folder: Folder = DEFAULT_FOLDER,
) -> None:
    """Make a token and print it. It cannot be shown again."""
    print(glucofed_client.Ward(folder).add_token(name, role))


@token.command("list")
def list_tokens(folder: Folder = DEFAULT_FOLDER, as_json: Json = False) -> None:
    """Show whose tokens work, and their roles."""
    from glucofed.utils.terminal import print_table

    tokens = glucofed_client.Ward(folder).tokens()
    if as_json:
        print(json.dumps(tokens, indent=2))
    else:
        print_table(["Name", "Role", "Created"], [[each["name"], each["role"], each["created"]] for each in tokens], 3)


@token.command("revoke")
def revoke_token(name: Name, folder: Folder = DEFAULT_FOLDER) -> None:
    """End a token, and sign its holder out at once."""
    glucofed_client.Ward(folder).revoke_token(name)
    print("The token is revoked, and whoever signed in with it is signed out.")


@commands.command()
def access_log(
    folder: Folder = DEFAULT_FOLDER,
    patient: Annotated[str | None, Option(metavar="ID", help="Show only the entries about this patient.")] = None,
    as_json: Json = False,
) -> None:
    """Print who saw or changed whose data, and when."""
    from glucofed.utils.terminal import printable

    for entry in glucofed_client.Ward(folder).access_log(patient=patient):
        print(json.dumps(entry) if as_json else printable(_line(entry, patient)))


@commands.command()
def forget(
    patient: PatientId,
    folder: Folder = DEFAULT_FOLDER,
    yes: Yes = False,
) -> None:
    """Erase a patient, and take no more of their data."""
    from glucofed.utils.terminal import printable

    def confirm() -> bool:
        return is_confirmed(f"Erase the records, label and models of '{patient}' from {folder}? This cannot be undone.")

    remaining = glucofed_client.Ward(folder).forget(patient, confirm=None if yes else confirm)
    print(printable(f"'{patient}' is erased, and cannot come back through an export or a feed."))
    print("glucofed cannot remove:", *map(printable, remaining), sep="\n- ")


@commands.command()
def readmit(patient: PatientId, folder: Folder = DEFAULT_FOLDER) -> None:
    """Take a forgotten patient's data again."""
    glucofed_client.Ward(folder).readmit(patient)
    print("The site takes this patient's exports and posted readings again. What was erased stays erased.")


def _line(entry: dict[str, Any], asked_for: str | None) -> str:
    names = [name or "(erased or unknown)" for name in entry["patients"]]
    if asked_for is not None:
        names = [asked_for + (f" and {len(names) - 1} more" if len(names) > 1 else "")]
    elif len(names) > LISTED_PATIENTS:
        names = [*names[:LISTED_PATIENTS], f"and {len(names) - LISTED_PATIENTS} more"]
    way = " from ".join(filter(None, (entry["via"], entry["address"])))
    return "{time}  {outcome:<9}  {who} ({way})  {action}  {names}".format(**entry, way=way, names=", ".join(names))
