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
    if any(len(timeline.flags) for timeline in timelines):
        titles.append(FLAGS_COLUMN)
    for index, timeline in enumerate(timelines):
        text = _rows(timeline).reindex(columns=titles).to_csv(header=index == 0, index=False, lineterminator="\n")
        yield text.encode(errors="replace")


def _rows(timeline: Timeline) -> pd.DataFrame:
    rows = timeline.to_frame()
    rows["time"] = np.datetime_as_string(rows["time"].to_numpy())
    if OFFSET_COLUMN in rows:
        rows["time"] += rows[OFFSET_COLUMN].map({each: _offset(each) for each in rows[OFFSET_COLUMN].unique()})
    return rows.assign(patient=as_spreadsheet_text(timeline.patient))


def _offset(offset_min: int) -> str:
    hours, minutes = divmod(abs(offset_min), 60)
    return f"{'-' if offset_min < 0 else '+'}{hours:02}:{minutes:02}"
