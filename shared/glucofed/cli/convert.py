"""`glucofed convert`."""

from pathlib import Path
from typing import Annotated

from typer import Option

from glucofed.cli.options import IsCohort, Overwrite, Paths, Patient, with_read_options
from glucofed.errors import GlucofedError
from glucofed.records.options import ReadOptions
from glucofed.utils.files import check_new_file


@with_read_options()
def convert(
    paths: Paths,
    out: Annotated[Path, Option(metavar="FILE.csv", help="Where to write the CSV table.")],
    cohort: IsCohort = False,
    overwrite: Overwrite = False,
    patient: Patient = None,
    *,
    options: ReadOptions,
) -> None:
    """Merge exports into one plain CSV table."""
    from glucofed.cli.patients import read, warn_of_notes
    from glucofed.records.plain_table import write_plain_table
    from glucofed.utils.progress import warn_of_left_out
    from glucofed.utils.terminal import printable, warn

    check_new_file(out, overwrite)
    found = read(paths, cohort, patient, options)
    timelines = list(found.timelines.values())
    if out.resolve() in {Path(file.file).resolve() for timeline in timelines for file in timeline.files}:
        raise GlucofedError(f"{out} is one of the files that were read. Write the table somewhere else.")
    write_plain_table(timelines, out, name_patients=cohort)

    for timeline in timelines:
        warn_of_notes(timeline)
    warn_of_left_out(found.left_out, warn)
    count = sum(len(series) for timeline in timelines for series in timeline.channels.values())
    print(f"{count:,} records of {len(timelines)} patient{'s' * (len(timelines) > 1)} are in {printable(str(out))}")
