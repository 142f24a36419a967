"""`glucofed coordinator`."""

import json
import shlex
from datetime import datetime
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Exit, Option, Typer

import glucofed_server
from glucofed.cli.options import Json, Overrides
from glucofed_server.defaults import CERTIFICATE_DAYS, INVITATION_HOURS, PORT

DEFAULT_FOLDER = Path("glucofed-coordinator")
Folder = Annotated[Path, Option("--dir", metavar="DIR", help="The coordinator's folder.")]
SiteName = Annotated[str, Argument(metavar="SITE", help="The hospital's name, as st-marys.")]
Days = Annotated[float, Option(metavar="N", help="How long the certificate lasts.")]

coordinator = Typer(help="Enrol hospitals and launch runs.", no_args_is_help=True, rich_markup_mode=None)


@coordinator.command()
def init(
    hosts: Annotated[
        list[str], Option("--host", metavar="NAME", help="How sites reach this machine. Can be repeated.")
    ],
    folder: Folder = DEFAULT_FOLDER,
    port: Annotated[int, Option(metavar="N", help="The one port that sites connect to.")] = PORT,
    days: Days = CERTIFICATE_DAYS,
) -> None:
    """Make a certificate authority, a certificate and the state."""
    glucofed_server.Coordinator.init(folder, *hosts, port=port, days=days)
    print(f"The coordinator is set up in {folder}")
    print("Next:", shlex.join(["glucofed", "coordinator", "start", "--dir", str(folder)]))


@coordinator.command()
def invite(
    site: SiteName,
    folder: Folder = DEFAULT_FOLDER,
    out: Annotated[Path | None, Option(metavar="FILE", help="Where to write it (DIR/invitations otherwise).")] = None,
    hours: Annotated[float, Option(metavar="N", help="How long it lasts.")] = INVITATION_HOURS,
) -> None:
    """Write an invitation, which works once. Prints its path."""
    from glucofed.utils.terminal import showing_progress

    with showing_progress():
        print(glucofed_server.Coordinator(folder).invite(site, out=out, hours=hours))


@coordinator.command()
def revoke(site: SiteName, folder: Folder = DEFAULT_FOLDER) -> None:
    """Shut a site out at once, or withdraw its invitation."""
    glucofed_server.Coordinator(folder).revoke(site)
    print(f"{site} is revoked.")


@coordinator.command()
def renew(
    folder: Folder = DEFAULT_FOLDER,
    hosts: Annotated[
        list[str] | None, Option("--host", metavar="NAME", help="A further name for this machine.")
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
        str | None, Option(metavar="ADDRESS", help="By default all addresses, or loopback if the host is.")
    ] = None,
) -> None:
    """Serve the sites until stopped."""
    from glucofed.utils.terminal import log_to_stderr

    log_to_stderr()
    glucofed_server.Coordinator(folder).start(listen=listen)


@coordinator.command()
def run(
    overrides: Overrides = None,
    folder: Folder = DEFAULT_FOLDER,
    resume: Annotated[bool, Option("--resume", help="Go on with the latest run, or the one in out=DIR.")] = False,
) -> None:
    """Train a model across the sites, and write a run folder.

    \b
    model=NAME     mlp (default), lstm, seq2seq, arx, persistence or ensemble
    out=DIR        the run folder (a new one in the coordinator's otherwise)
    privacy=MODE   secure (default), dp with privacy.epsilon=E, or none
    min_sites=N    the quorum of each exchange (a majority otherwise)
    wait_s=60      the longest wait for sites to connect
    timeout_s=900  the longest wait for one exchange
    strategy=NAME  preset=NAME  rounds=N  seed=N
    """
    from glucofed.cli.summaries import print_run
    from glucofed.utils.terminal import showing_progress

    with showing_progress():
        out = glucofed_server.Coordinator(folder).run(*overrides or [], resume=resume)
    print_run(out)


@coordinator.command()
def deliver(
    sites: Annotated[list[str] | None, Argument(metavar="[SITE]...", help="All of them, if none is named.")] = None,
    folder: Folder = DEFAULT_FOLDER,
) -> None:
    """Have sites personalise the latest model, without a new run."""
    from glucofed.utils.terminal import showing_progress

    with showing_progress():
        done = glucofed_server.Coordinator(folder).deliver(*sites or [])
    print(f"Delivered to {', '.join(done)}.")


@coordinator.command()
def status(
    folder: Folder = DEFAULT_FOLDER,
    as_json: Json = False,
    health: Annotated[bool, Option("--health", help="Exit 1 unless the coordinator is started.")] = False,
) -> None:
    """List the sites and the runs."""
    found = glucofed_server.Coordinator(folder).status()
    if as_json:
        print(json.dumps(found, indent=2))
    else:
        _print_status(found)
    if health and not found["started"]:
        raise Exit(1)


@coordinator.command()
def audit(folder: Folder = DEFAULT_FOLDER, as_json: Json = False) -> None:
    """Print and verify the record of enrolments, requests and replies."""
    from glucofed.cli.audit import print_audit
    from glucofed_server.hosting.folder import CoordinatorFolder

    home = CoordinatorFolder(folder)
    home.state.address()
    print_audit(home.audit, as_json)


def _print_status(found: dict[str, Any]) -> None:
    from glucofed.deployment.enrolment import expiry_warning
    from glucofed.utils.terminal import print_table, warn

    expires = datetime.fromisoformat(found["certificate_expires"])
    service = "started" if found["started"] else "not started"
    print(f"The coordinator at {found['address']} is {service}. Its certificate is valid until {expires:%Y-%m-%d}.")
    headers = {
        "sites": ["Site", "State", "Last seen, UTC", "Has the model of run"],
        "runs": ["Run", "Model", "Status", "Started, UTC", "Folder"],
    }
    for name, header in headers.items():
        print()
        if found[name]:
            print_table(header, [[_cell(*item) for item in row.items()] for row in found[name]], len(header))
        else:
            print(f"No {name} yet.")
    if warning := expiry_warning(expires):
        warn(warning)


def _cell(key: str, value: str | None) -> str:
    if value is None:
        return "-"
    return f"{datetime.fromisoformat(value):%Y-%m-%d %H:%M}" if key in ("last_seen", "started") else value
