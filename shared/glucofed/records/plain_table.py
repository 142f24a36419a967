"""Writing the plain table, which reads back as the same timelines."""

import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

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
        yield (f"{','.join(titles)}\n" if index == 0 else "").encode() + _lines(timeline, titles)


def _lines(timeline: Timeline, titles: list[str]) -> bytes:
    """Each distinct value is written out once. pandas does so for every cell, which takes several times as long."""
    rows = timeline.to_frame()
    clock = pc.binary_replace_slice(pa.array(rows["time"]).cast(pa.string()), 10, 11, "T")
    if OFFSET_COLUMN in rows:
        clock = pc.binary_join_element_wise(clock, _cells(rows[OFFSET_COLUMN], _offset), "")
    cells = {title: _cells(rows[title], str) for title in rows.columns.intersection([*Channel, FLAGS_COLUMN])}
    cells |= {"patient": _quoted(as_spreadsheet_text(timeline.patient)), "time": clock}
    lines = pc.binary_join_element_wise(*(cells.get(title, "") for title in titles), ",")
    return "\n".join([*lines.to_pylist(), ""]).encode()


def _cells(values: "pd.Series[Any]", write: Callable[[Any], str]) -> pa.Array:
    codes, distinct = pd.factorize(values)
    return pa.array(["", *map(write, distinct.tolist())]).take(codes + 1)


def _quoted(text: str) -> str:
    text = text.encode(errors="replace").decode()
    return '"' + text.replace('"', '""') + '"' if re.search('[,"\r\n]', text) else text


def _offset(offset_min: int) -> str:
    hours, minutes = divmod(abs(offset_min), 60)
    return f"{'-' if offset_min < 0 else '+'}{hours:02}:{minutes:02}"
