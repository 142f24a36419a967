"""`glucofed describe`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from glucofed.cli.options import Json, Overwrite, with_read_options
from glucofed.records.options import ReadOptions


@with_read_options()
def describe(
    paths: Annotated[list[Path], Argument(metavar="COHORT...", help="The folders or tables that hold the patients.")],
    attributes: Annotated[
        Path | None, Option(metavar="FILE", help="A table with a row for each patient, and columns such as sex.")
    ] = None,
    by: Annotated[
        list[str] | None,
        Option(
            metavar="ATTRIBUTE",
            help="Group by this, as sex or age_years:30:50. Can be repeated. Default: the standard attributes in FILE.",
        ),
    ] = None,
    as_json: Json = False,
    out: Annotated[Path | None, Option(metavar="DIR", help="Also write the tables and figures to this folder.")] = None,
    overwrite: Overwrite = False,
    *,
    options: ReadOptions,
) -> None:
    """Describe a cohort's patients, as Table 1 of a paper does."""
    from glucofed.cli.summaries import print_description
    from glucofed.groups.describing import describe_files
    from glucofed.reports.description import check_description_folder, write_description
    from glucofed.utils.files import absolute
    from glucofed.utils.terminal import showing_progress

    if out is not None:
        check_description_folder(absolute(out), overwrite)
    with showing_progress():
        description = describe_files(paths, attributes, by or None, options)
    if out is not None:
        write_description(absolute(out), description, overwrite)
    print_description(description, as_json)
    if out is not None and not as_json:
        print(f"Report: {out / 'report.html'}")
