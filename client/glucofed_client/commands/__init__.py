"""`glucofed site`."""

import json
import os
import shlex
from pathlib import Path
from textwrap import fill
from typing import Annotated, Any

from typer import Argument, Exit, Option, Typer

import glucofed_client
from glucofed.cli.options import DisplayUnits, Json, Overwrite, with_read_options
from glucofed.records.options import ReadOptions
from glucofed_client.commands import administration, backup, following
from glucofed_client.commands.options import DEFAULT_FOLDER, Folder

OnePatient = Annotated[str | None, Option(metavar="ID", help="Change only this patient's model.")]

site = Typer(
    help="Take part in a federation, and serve forecasts, as a hospital.", no_args_is_help=True, rich_markup_mode=None
)
site.add_typer(administration.commands)
site.add_typer(backup.commands)
site.add_typer(following.follow, name="follow")


@site.command()
@with_read_options(one_patient=False)
def join(
    invitation: Annotated[Path, Argument(metavar="INVITATION", help="The file that the coordinator sent.")],
    data: Annotated[Path, Option(metavar="PATH", help="A folder of exports: one file or sub-folder per patient.")],
    folder: Folder = DEFAULT_FOLDER,
    attributes: Annotated[
        Path | None, Option(metavar="FILE", help="A table with a row for each patient: age, sex and the like.")
    ] = None,
    replace: Annotated[bool, Option("--replace", help="Join again. Keeps the policy, models and logs.")] = False,
    *,
    options: ReadOptions,
) -> None:
    """Create this site's key, and join with an invitation."""
    from glucofed.utils.terminal import showing_progress

    with showing_progress():
        joined = glucofed_client.Site.join(
            folder, invitation, data=data, attributes=attributes, replace=replace, **options.as_settings()
        )
    print(f"Joined as {joined.name}. What the site will answer is set in {folder / 'policy.yaml'}")
    print("Next:", shlex.join(["glucofed", "site", "start", "--dir", str(folder)]))


@site.command()
def attributes(
    file: Annotated[Path | None, Argument(metavar="[FILE]", help="The table to use from now on.")] = None,
    folder: Folder = DEFAULT_FOLDER,
    remove: Annotated[bool, Option("--remove", help="Go on without a table. The file itself stays.")] = False,
    as_json: Json = False,
) -> None:
    """Show or change the table of the patients' attributes."""
    from glucofed.utils.terminal import printable

    found = glucofed_client.Site(folder).attributes(file, remove=remove)
    if as_json:
        print(json.dumps(found, indent=2))
    elif found:
        print(*map(printable, [f"The site uses {found['file']}", found["summary"], *found["warnings"]]), sep="\n")
    else:
        print("The site has no table of attributes. `glucofed site attributes FILE` gives it one.")


@site.command()
def check(
    folder: Folder = DEFAULT_FOLDER,
    skip_data: Annotated[bool, Option("--skip-data", help="Do not read the patients' files.")] = False,
    health: Annotated[
        bool,
        Option("--health", help="Also fail unless `site start` is running and connected. Reads no files of patients."),
    ] = False,
    as_json: Json = False,
) -> None:
    """Test the policy, data, connection, certificates and clock."""
    from glucofed.utils.progress import as_entry

    findings = glucofed_client.Site(folder).check(data=not (skip_data or health), health=health)
    lines = (as_entry("{result:<9} {topic:<13} {text}".format(**finding)) for finding in findings)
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
@with_read_options(one_patient=False)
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
    proxy: Annotated[
        Path | None, Option(metavar="FILE", help="Which reverse proxy may name users, for single sign-on (YAML).")
    ] = None,
    fhir_identifier_system: Annotated[
        str | None, Option(metavar="URI", help="The FHIR system of the patients' ids.")
    ] = None,
    *,
    options: ReadOptions,
) -> None:
    """Serve the ward page and the forecast API until stopped."""
    from glucofed.utils.terminal import log_to_stderr

    log_to_stderr()
    # The libraries read this as they load. With matrices so small, more threads take longer and fill every core.
    os.environ.setdefault("OMP_NUM_THREADS", "1")
    glucofed_client.serve(
        folder,
        data=data,
        host=host,
        port=port,
        tls_cert=tls_cert,
        tls_key=tls_key,
        display_units=display_units,
        refresh=refresh,
        proxy=proxy,
        fhir_identifier_system=fhir_identifier_system,
        **options.as_settings(),
    )


@site.command()
def models(folder: Folder = DEFAULT_FOLDER, as_json: Json = False) -> None:
    """Show which model each patient uses, and why."""
    found = glucofed_client.Site(folder).models()
    if as_json:
        print(json.dumps(found, indent=2))
    elif found:
        _print_models(found)
    else:
        print("No model has been delivered yet, so every patient uses the starter model.")


@site.command()
def adopt(
    folder: Folder = DEFAULT_FOLDER,
    patient: OnePatient = None,
    run: Annotated[str | None, Option(metavar="ID", help="Take the models of this run, and not the newest.")] = None,
    if_better: Annotated[bool, Option("--if-better", help="Take only models that won their comparison.")] = False,
) -> None:
    """Put the newest delivered models in use."""
    hospital = glucofed_client.Site(folder)
    _print_changed(hospital.adopt(patient=patient, run=run, if_better=if_better), hospital.models())


@site.command()
def rollback(folder: Folder = DEFAULT_FOLDER, patient: OnePatient = None) -> None:
    """Undo the last change of models."""
    hospital = glucofed_client.Site(folder)
    _print_changed(hospital.rollback(patient=patient), hospital.models())


@site.command()
def report(
    out: Annotated[Path, Option(metavar="FILE", help="The HTML file to write.")],
    folder: Folder = DEFAULT_FOLDER,
    overwrite: Overwrite = False,
) -> None:
    """Write a page on the site's patients, gains and what it has sent."""
    glucofed_client.Site(folder).report(out, overwrite=overwrite)
    print(f"Wrote {out}. It may name patients by their ids, so keep it at the site.")


@site.command()
def audit(folder: Folder = DEFAULT_FOLDER, as_json: Json = False) -> None:
    """Print and verify the audit log."""
    from glucofed.cli.audit import print_audit
    from glucofed_client.storage.folder import SiteFolder

    home = SiteFolder(folder)
    if not home.audit.file.exists():  # An erasure is audited also where the site has joined no federation.
        home.membership()
    print_audit(home.audit, as_json)


def _print_changed(changed: list[str | None], found: list[dict[str, Any]]) -> None:
    if not changed:
        print("Nothing has changed. `glucofed site models` shows the models in use.")
        return
    print(f"{len(changed)} model{' has' if len(changed) == 1 else 's have'} changed.", end="\n\n")
    _print_models([status for status in found if status["patient"] in changed])


def _print_models(found: list[dict[str, Any]]) -> None:
    from glucofed.utils.terminal import print_table
    from glucofed_client.adoption import listing

    print_table(listing.HEADER, [listing.ModelStatus.checked(each).row() for each in found], listing.TEXT_COLUMNS)
    print(f"\n{fill(listing.LEGEND, 120)}")
