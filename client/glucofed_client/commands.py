"""`glucofed site`."""

import json
import shlex
from importlib import import_module
from pathlib import Path
from typing import Annotated

from typer import Argument, Exit, Option, Typer

import glucofed_client
from glucofed.cli.options import Columns, DateOrder, DisplayUnits, Json, Timezone, Units, read_options

DEFAULT_FOLDER = Path("glucofed-site")
Folder = Annotated[Path, Option("--dir", metavar="DIR", help="The site's folder.")]

site = Typer(
    help="Take part in a federation, and serve forecasts, as a hospital.", no_args_is_help=True, rich_markup_mode=None
)


@site.command()
def join(
    invitation: Annotated[Path, Argument(metavar="INVITATION", help="The file that the coordinator sent.")],
    data: Annotated[Path, Option(metavar="PATH", help="A folder of exports: one file or sub-folder per patient.")],
    folder: Folder = DEFAULT_FOLDER,
    replace: Annotated[bool, Option("--replace", help="Join again. Keeps the policy, models and logs.")] = False,
    timezone: Timezone = None,
    date_order: DateOrder = None,
    units: Units = None,
    columns: Columns = None,
) -> None:
    """Create this site's key, and join with an invitation."""
    from glucofed.utils.terminal import showing_progress

    options = read_options(timezone, date_order, units, columns)
    with showing_progress():
        joined = glucofed_client.Site.join(folder, invitation, data=data, replace=replace, **options)
    print(f"Joined as {joined.name}. What the site will answer is set in {folder / 'policy.yaml'}")
    print("Next:", shlex.join(["glucofed", "site", "start", "--dir", str(folder)]))


@site.command()
def check(
    folder: Folder = DEFAULT_FOLDER,
    skip_data: Annotated[bool, Option("--skip-data", help="Do not read the patients' files.")] = False,
    as_json: Json = False,
) -> None:
    """Test the policy, data, connection, certificates and clock."""
    from glucofed.utils.terminal import printable

    findings = glucofed_client.Site(folder).check(data=not skip_data)
    lines = (printable("{result:<9} {topic:<13} {text}".format(**finding)) for finding in findings)
    print(json.dumps(findings, indent=2) if as_json else "\n".join(lines))
    if any(finding["result"] == "failed" for finding in findings):
        raise Exit(1)


@site.command()
def start(folder: Folder = DEFAULT_FOLDER) -> None:
    """Answer the coordinator until stopped. Opens no port."""
    from glucofed.utils.terminal import log_to_stderr

    log_to_stderr()
    glucofed_client.Site(folder).start()


@site.command()
def serve(
    folder: Folder = DEFAULT_FOLDER,
    data: Annotated[
        Path | None, Option(metavar="PATH", help="The folder of exports, if the site has not joined a federation.")
    ] = None,
    host: Annotated[
        str, Option(metavar="ADDRESS", help="The address to listen on. Serving other machines needs --tls-cert.")
    ] = "127.0.0.1",
    port: Annotated[int, Option(help="The TCP port to listen on.")] = 8080,
    tls_cert: Annotated[Path | None, Option(metavar="FILE", help="The TLS certificate and its chain (PEM).")] = None,
    tls_key: Annotated[
        Path | None, Option(metavar="FILE", help="The TLS private key (PEM), unless the certificate file includes it.")
    ] = None,
    display_units: DisplayUnits = None,
    refresh: Annotated[bool, Option(help="Adapt each patient's model every day, to their own readings.")] = True,
    timezone: Timezone = None,
    date_order: DateOrder = None,
    units: Units = None,
    columns: Columns = None,
) -> None:
    """Serve the ward page and the forecast API until stopped."""
    from glucofed.utils.imports import heavy_imports
    from glucofed.utils.terminal import log_to_stderr

    log_to_stderr()
    with heavy_imports():
        import_module("glucofed_client.ward.server")
        import_module("glucofed.models.nn.training")
    options = read_options(timezone, date_order, units, columns)
    glucofed_client.serve(
        folder,
        data=data,
        host=host,
        port=port,
        tls_cert=tls_cert,
        tls_key=tls_key,
        display_units=display_units,
        refresh=refresh,
        **options,
    )


@site.command()
def audit(folder: Folder = DEFAULT_FOLDER, as_json: Json = False) -> None:
    """Print and verify the audit log of requests and replies."""
    from glucofed.cli.audit import print_audit
    from glucofed_client.storage.folder import SiteFolder

    home = SiteFolder(folder)
    home.membership()
    print_audit(home.audit, as_json)
