"""What the `backup` and `restore` commands of a site and a coordinator share."""

import sys
from collections.abc import Callable
from datetime import datetime
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from glucofed.cli.options import is_confirmed

BackupFile = Annotated[Path, Argument(metavar="FILE", help="The backup, which is a zip file.")]
Later = Annotated[
    Path | None,
    Option(metavar="DIR", help="The folder as it was last, if that is neither --dir nor where the backup was made."),
]


def confirming_loss(yes: bool) -> Callable[[list[str]], bool]:
    def confirm(lost: list[str]) -> bool:
        print("\n- ".join(["What has happened since the backup is not fully known:", *lost]), file=sys.stderr)
        return yes or is_confirmed("Restore all the same?")

    return confirm


def print_restored(folder: Path, found: dict[str, Any]) -> None:
    print(f"{folder} is restored from the backup of {datetime.fromisoformat(found['created']):%Y-%m-%d %H:%M} UTC.")
    if not found["lost"]:
        print("No later record, revocation, erasure or spent privacy budget was undone.")
    if found["set_aside"]:
        print(f"The folder that was there is now {found['set_aside']}. Delete it once you are sure.")
