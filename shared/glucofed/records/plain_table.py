"""Writing the plain table, which reads back as the same timelines."""

from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from glucofed.records.channels import Channel
from glucofed.records.tables.table import as_spreadsheet_text
from glucofed.records.timeline import FLAGS_COLUMN, OFFSET_COLUMN, Timeline
from glucofed.utils.files import PathLike, atomic


def write_plain_table(timelines: Iterable[Timeline], path: PathLike, *, name_patients: bool = True) -> None:
    """Write patients' records as one CSV file, which reads back as the same timelines.

    Args:
        timelines: The patients to write.
        path: The file to write. An existing one is replaced.
        name_patients: Whether a single patient gets a `patient` column. Several patients always do, and so do
            generated ones, whose id labels them as synthetic.
    """
    with atomic(Path(path)) as draft, draft.open("wb") as file:
        file.writelines(plain_table(list(timelines), name_patients))


def plain_table(timelines: Sequence[Timeline], name_patients: bool) -> Iterator[bytes]:
    """The table, one patient at a time."""
    channels = [channel for channel in Channel if any(len(timeline[channel]) for timeline in timelines)]
    titles = ["time", *channels]
    if name_patients or len(timelines) > 1 or any(timeline.synthetic for timeline in timelines):
        titles.insert(0, "patient")
    if any(timeline.flag_words() for timeline in timelines):
        titles.append(FLAGS_COLUMN)
    for index, timeline in enumerate(timelines):
        yield _rows(timeline).reindex(columns=titles).to_csv(index=False, header=index == 0).encode()


def _rows(timeline: Timeline) -> pd.DataFrame:
    rows = timeline.to_frame()
    times = pd.Series(np.datetime_as_string(rows["time"].to_numpy(), "s"))
    if OFFSET_COLUMN in rows:
        times += rows[OFFSET_COLUMN].map(_offset)
    # The writer would leave a carriage return unquoted, and the reader takes it for a line break.
    patient = as_spreadsheet_text(timeline.patient).replace("\r", "\n").encode(errors="replace").decode()
    return rows.assign(patient=patient, time=times)


def _offset(offset_min: int) -> str:
    hours, minutes = divmod(abs(offset_min), 60)
    return f"{'-' if offset_min < 0 else '+'}{hours:02}:{minutes:02}"
