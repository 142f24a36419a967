"""Writing the plain table, which reads back as the same timelines."""

from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from glucofed.records.channels import Channel, Flag
from glucofed.records.readers.ordinary import FLAGS_COLUMN
from glucofed.records.tables.table import as_spreadsheet_text
from glucofed.records.timeline import Timeline
from glucofed.records.units import HOUR_S, MINUTE_S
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
        text = _rows(timeline, channels)[titles].to_csv(header=index == 0, index=False, lineterminator="\n")
        yield text.encode(errors="replace")


def _rows(timeline: Timeline, channels: Sequence[Channel]) -> pd.DataFrame:
    rows = pd.DataFrame({c.value: pd.Series(timeline[c].value, timeline[c].time_s) for c in channels}).sort_index()
    time_s = rows.index.to_numpy(np.int64)
    local_s = timeline.local_s(time_s)
    rows["time"] = np.datetime_as_string(local_s.astype("datetime64[s]"))
    if timeline.utc_offset_s is not None:
        offsets = pd.Series(local_s - time_s, rows.index)
        rows["time"] += offsets.map({offset_s: _offset(offset_s) for offset_s in offsets.unique()})
    rows["patient"] = as_spreadsheet_text(timeline.patient)
    words = [" ".join(str(flag.name).lower() for flag in Flag(int(bits))) for bits in timeline.flags.value]
    rows[FLAGS_COLUMN] = pd.Series(words, timeline.flags.time_s, dtype="str")
    return rows


def _offset(offset_s: int) -> str:
    hours, seconds = divmod(abs(offset_s), HOUR_S)
    return f"{'-' if offset_s < 0 else '+'}{hours:02}:{seconds // MINUTE_S:02}"
