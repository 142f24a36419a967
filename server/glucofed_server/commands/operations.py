"""The `glucofed coordinator` commands for schedules, the list of runs and backups."""

import json
from pathlib import Path
from typing import Annotated

from typer import Argument, Option, Typer

import glucofed_server
from glucofed.cli.backup import BackupFile, Later, confirming_loss, print_restored
from glucofed.cli.options import Json, Overrides, Overwrite, Yes
from glucofed_server.commands.options import DEFAULT_FOLDER, Folder
from glucofed_server.commands.status import print_schedules

Name = Annotated[str, Argument(metavar="NAME", help="The schedule's name, such as weekly.")]

commands = Typer()
schedule = Typer(help="Have `start` launch runs by itself.", no_args_is_help=True, rich_markup_mode=None)
commands.add_typer(schedule, name="schedule")


@schedule.command("add")
def add_schedule(
    name: Name,
    cron: Annotated[str, Argument(metavar="CRON", help="Five fields in quotes: '0 2 * * 0' is Sundays at 02:00.")],
    overrides: Overrides = None,
    folder: Folder = DEFAULT_FOLDER,
    timezone: Annotated[str, Option(metavar="ZONE", help="The zone of those times, such as Europe/London.")] = "UTC",
) -> None:
    """Store a recurring run, with the settings of `run`."""
    coordinator = glucofed_server.Coordinator(folder)
    coordinator.schedule(name, cron, *overrides or [], timezone=timezone)
    print_schedules([each for each in coordinator.schedules() if each["name"] == name])


@schedule.command("list")
def list_schedules(folder: Folder = DEFAULT_FOLDER, as_json: Json = False) -> None:
    """Show the schedules, and why one was skipped."""
    found = glucofed_server.Coordinator(folder).schedules()
    if as_json:
        print(json.dumps(found, indent=2))
    elif found:
        print_schedules(found)
    else:
        print("No schedules yet.")


@schedule.command("remove")
def remove_schedule(name: Name, folder: Folder = DEFAULT_FOLDER) -> None:
    """Remove a schedule. A run in progress goes on."""
    glucofed_server.Coordinator(folder).unschedule(name)
    print(f"The schedule {name} is removed.")


@commands.command()
def runs(
    folder: Folder = DEFAULT_FOLDER,
    out: Annotated[Path | None, Option(metavar="FILE", help="The file to write. Default: DIR/runs.html.")] = None,
    overwrite: Overwrite = False,
) -> None:
    """Write a page that lists all runs, and print its path."""
    print(glucofed_server.Coordinator(folder).list_runs(out=out, overwrite=overwrite))


@commands.command()
def backup(file: BackupFile, folder: Folder = DEFAULT_FOLDER, overwrite: Overwrite = False) -> None:
    """Copy the coordinator's state into one file, also while it runs."""
    glucofed_server.Coordinator(folder).backup(file, overwrite=overwrite)
    print(f"{file} holds the federation's keys. Keep it secret.")


@commands.command()
def restore(file: BackupFile, folder: Folder = DEFAULT_FOLDER, later: Later = None, yes: Yes = False) -> None:
    """Make a coordinator's folder from a backup."""
    print_restored(folder, glucofed_server.Coordinator.restore(folder, file, later=later, confirm=confirming_loss(yes)))
