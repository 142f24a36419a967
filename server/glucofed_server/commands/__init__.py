"""`glucofed coordinator`."""

import json
import shlex
from pathlib import Path
from typing import Annotated

from typer import Argument, Exit, Option, Typer

import glucofed_server
from glucofed.cli.options import Json, Overrides
from glucofed_server.commands import operations
from glucofed_server.commands.options import DEFAULT_FOLDER, Folder
from glucofed_server.commands.status import print_status, watch
from glucofed_server.defaults import CERTIFICATE_DAYS, INVITATION_HOURS, PORT

SiteName = Annotated[str, Argument(metavar="SITE", help="The site's name, such as st-marys.")]
Days = Annotated[float, Option(metavar="N", help="How many days the certificate is valid.")]

coordinator = Typer(
    help="Enrol hospitals, describe their patients, and launch runs.", no_args_is_help=True, rich_markup_mode=None
)
coordinator.add_typer(operations.commands)


@coordinator.command()
def init(
    hosts: Annotated[
        list[str],
        Option(
            "--host",
            metavar="NAME",
            help="A DNS name or IP address by which sites reach this machine. Can be repeated.",
        ),
    ],
    folder: Folder = DEFAULT_FOLDER,
    port: Annotated[int, Option(metavar="N", help="The TCP port that sites connect to.")] = PORT,
    days: Days = CERTIFICATE_DAYS,
) -> None:
    """Set up a new coordinator, with its certificates."""
    glucofed_server.Coordinator.init(folder, *hosts, port=port, days=days)
    print(f"The coordinator is set up in {folder}")
    print("Next:", shlex.join(["glucofed", "coordinator", "start", "--dir", str(folder)]))


@coordinator.command()
def invite(
    site: SiteName,
    folder: Folder = DEFAULT_FOLDER,
    out: Annotated[
        Path | None, Option(metavar="FILE", help="The file to write. Default: DIR/invitations/SITE.json.")
    ] = None,
    hours: Annotated[float, Option(metavar="N", help="How many hours the invitation is valid.")] = INVITATION_HOURS,
) -> None:
    """Write a single-use invitation, and print its path."""
    from glucofed.utils.terminal import showing_progress

    with showing_progress():
        print(glucofed_server.Coordinator(folder).invite(site, out=out, hours=hours))


@coordinator.command()
def revoke(site: SiteName, folder: Folder = DEFAULT_FOLDER) -> None:
    """Revoke a site's access, or withdraw its invitation."""
    glucofed_server.Coordinator(folder).revoke(site)
    print(f"{site} is revoked.")


@coordinator.command()
def renew(
    folder: Folder = DEFAULT_FOLDER,
    hosts: Annotated[
        list[str] | None, Option("--host", metavar="NAME", help="Add a DNS name or IP address to the certificate.")
    ] = None,
    days: Days = CERTIFICATE_DAYS,
) -> None:
    """Replace the certificate. Nothing needs a restart."""
    expires = glucofed_server.Coordinator(folder).renew(*hosts or [], days=days)
    print(f"The new certificate is valid until {expires:%Y-%m-%d}.")


@coordinator.command()
def start(
    folder: Folder = DEFAULT_FOLDER,
    listen: Annotated[
        str | None,
        Option(
            metavar="ADDRESS", help="The address to listen on. Default: all, or loopback if every --host was loopback."
        ),
    ] = None,
    monitor_port: Annotated[
        int | None, Option(metavar="N", help="Serve /healthz and /metrics on this port of loopback.")
    ] = None,
) -> None:
    """Serve the sites and launch scheduled runs, until stopped."""
    from glucofed.utils.terminal import log_to_stderr

    log_to_stderr()
    glucofed_server.Coordinator(folder).start(listen=listen, monitor_port=monitor_port)


@coordinator.command()
def run(
    overrides: Overrides = None,
    folder: Folder = DEFAULT_FOLDER,
    resume: Annotated[bool, Option("--resume", help="Continue the latest run, or the one in out=DIR.")] = False,
) -> None:
    """Train a model across the sites, and write a run folder.

    \b
    model=NAME     mlp (default), lstm, seq2seq, arx, persistence or ensemble
    out=DIR        the run folder (default: a new one in the coordinator's runs/)
    privacy=MODE   secure (default), dp with privacy.epsilon=E, or none
    start=FROM     auto (default), latest, starter, random, or a model's folder
    hold_out=[A]   sites that do not train, and are scored apart
    by=[sex,site]  the attributes to report by (default: the standard ones)
    min_sites=N    how many sites must answer each request (default: a majority)
    wait_s=60      seconds to wait for sites to connect
    timeout_s=900  seconds to wait for the replies to one request
    strategy=NAME  preset=NAME  rounds=N  seed=N
    """
    from glucofed.cli.summaries import print_run
    from glucofed.utils.terminal import showing_progress

    with showing_progress():
        out = glucofed_server.Coordinator(folder).run(*overrides or [], resume=resume)
    print_run(out)


@coordinator.command()
def describe(
    overrides: Overrides = None,
    folder: Folder = DEFAULT_FOLDER,
    by: Annotated[
        list[str] | None,
        Option(metavar="ATTRIBUTE", help="Divide the patients, as by sex or age_years:30:50. Can be repeated."),
    ] = None,
    as_json: Json = False,
) -> None:
    """Print Table 1 of the sites' patients, from masked sums.

    \b
    out=DIR     also write it there, as JSON, CSV and a page
    privacy=dp  add noise, with privacy.epsilon=E
    min_sites=N  wait_s=60  timeout_s=900
    """
    from glucofed.cli.summaries import print_description
    from glucofed.groups.description import Description
    from glucofed.utils.terminal import showing_progress

    with showing_progress():
        found = glucofed_server.Coordinator(folder).describe(*overrides or [], by=by or ())
    print_description(Description.checked(found), as_json)


@coordinator.command()
def validate(overrides: Overrides = None, folder: Folder = DEFAULT_FOLDER) -> None:
    """Score a model at the sites, without training or delivering it.

    \b
    model=MODEL    starter, latest, or a model's folder (default: the latest, if there is one)
    out=DIR        the folder for the results (required)
    by=[sex,site]  the attributes to report by (default: the standard ones)
    hold_out=[A]   sites to score apart (default: those that never trained the model)
    privacy=MODE   secure (default), dp with privacy.epsilon=E, or none
    min_sites=N  wait_s=60  timeout_s=900  seed=N
    """
    from glucofed.cli.summaries import print_run
    from glucofed.utils.terminal import showing_progress

    with showing_progress():
        out = glucofed_server.Coordinator(folder).validate(*overrides or [])
    print_run(out)


@coordinator.command()
def deliver(
    sites: Annotated[
        list[str] | None, Argument(metavar="[SITE]...", help="The sites' names. Default: all sites.")
    ] = None,
    folder: Folder = DEFAULT_FOLDER,
) -> None:
    """Send the latest model to sites, which personalise it."""
    from glucofed.utils.terminal import showing_progress

    with showing_progress():
        done = glucofed_server.Coordinator(folder).deliver(*sites or [])
    print(f"Delivered to {', '.join(done)}.")


@coordinator.command()
def rollback(folder: Folder = DEFAULT_FOLDER) -> None:
    """Go back to the model before the latest one."""
    print(f"The latest model is now that of run {glucofed_server.Coordinator(folder).rollback()}.")
    print("To offer it to the sites:", shlex.join(["glucofed", "coordinator", "deliver", "--dir", str(folder)]))


@coordinator.command()
def status(
    folder: Folder = DEFAULT_FOLDER,
    as_json: Json = False,
    health: Annotated[bool, Option("--health", help="Exit with status 1 if the coordinator is not running.")] = False,
    is_watching: Annotated[
        bool, Option("--watch", help="Follow the run in progress, or the next, to its end.")
    ] = False,
) -> None:
    """List the sites, runs and schedules."""
    hub = glucofed_server.Coordinator(folder)
    found = watch(hub.status, as_json) if is_watching else hub.status()
    if not is_watching:
        print(json.dumps(found, indent=2)) if as_json else print_status(found)
    if health and not found["started"]:
        raise Exit(1)


@coordinator.command()
def audit(folder: Folder = DEFAULT_FOLDER, as_json: Json = False) -> None:
    """Print and verify the coordinator's audit log."""
    from glucofed.cli.audit import print_audit
    from glucofed_server.hosting.folder import CoordinatorFolder

    home = CoordinatorFolder(folder)
    home.state.address()
    print_audit(home.audit, as_json)
