"""A patient's extracts as one compressed array of bytes. They are needed only when one of their files changes."""

import json
from datetime import timedelta, timezone, tzinfo
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pyarrow as pa
from numpy.typing import NDArray

from glucofed.records.extract import KINDS, BasalSchedule, Extract, Profile, ProfileSwitch
from glucofed.records.notes import FileRead, Note
from glucofed.records.tables.table import TextEnd

# By entry, and by the file's path within the data folder.
Extracts = dict[str, dict[str, list[Extract]]]


def packed(extracts: Extracts) -> NDArray[np.uint8]:
    """An Arrow stream with a batch of records for each extract, and all else as JSON in its metadata."""
    every = [extract for files in extracts.values() for own in files.values() for extract in own]
    batches = [pa.record_batch(_columns(extract.records)) for extract in every]
    schema = batches[0].schema.with_metadata(
        {"extracts": json.dumps([list(KINDS.categories), extracts], default=_plain)}
    )
    stream, options = pa.BufferOutputStream(), pa.ipc.IpcWriteOptions(compression="lz4", use_threads=False)
    with pa.ipc.new_stream(stream, schema, options=options) as writer:
        for batch in batches:
            writer.write_batch(batch)
    return np.frombuffer(stream.getvalue(), np.uint8)


def unpacked(content: NDArray[np.uint8]) -> Extracts:
    reader = pa.ipc.open_stream(pa.py_buffer(content), options=pa.ipc.IpcReadOptions(use_threads=False))
    kinds, extracts = as_tuples(json.loads(reader.schema.metadata[b"extracts"]))

    def extract(fields: dict[str, Any]) -> Extract:
        batch = reader.read_next_batch()
        columns = {name: batch[name].to_numpy() for name in batch.schema.names}
        kind = pd.Categorical.from_codes(columns["kind"], pd.Index(kinds)).set_categories(KINDS.categories)
        typed: dict[str, Any] = {
            "origin": FileRead(**fields["origin"]),
            "records": pd.DataFrame(columns | {"kind": kind}),
            "notes": tuple(Note(**note) for note in fields["notes"]),
            "profiles": tuple(_profile(**profile) for profile in fields["profiles"]),
            "switches": tuple(
                ProfileSwitch(**own | {"schedule": _schedule(own["schedule"])}) for own in fields["switches"]
            ),
            "text_end": fields["text_end"] and TextEnd(*fields["text_end"]),
        }
        return Extract(**fields | typed)

    return {entry: {file: list(map(extract, own)) for file, own in files.items()} for entry, files in extracts.items()}


def as_tuples(value: Any) -> Any:
    """JSON has only lists."""
    if isinstance(value, dict):
        return {key: as_tuples(inner) for key, inner in value.items()}
    if not isinstance(value, list):
        return value
    # The rows of a note may be many thousands.
    return tuple(value if all(type(inner) is int for inner in value[:9]) else map(as_tuples, value))


def _columns(records: pd.DataFrame) -> dict[str, Any]:
    return {name: (records.kind.cat.codes if name == "kind" else records[name]).to_numpy() for name in records.columns}


def _plain(value: Any) -> Any:
    if isinstance(value, pd.DataFrame):
        return None
    if isinstance(value, Extract) and value.text_end and value.text_end.open_cell:
        # The cell may be that of another patient, who may be erased.
        return vars(value) | {"text_end": value.text_end._replace(open_cell="")}
    if isinstance(value, tzinfo):
        return value.key if isinstance(value, ZoneInfo) else (value.utcoffset(None) or timedelta()).total_seconds()
    return value.item() if isinstance(value, np.generic) else vars(value)


def _profile(start_utc_s: int, default: Any, named: dict[str, Any]) -> Profile:
    return Profile(start_utc_s, _schedule(default), {name: _schedule(schedule) for name, schedule in named.items()})


def _schedule(fields: Any) -> Any:
    if fields is None:
        return None
    zone, rates = fields["zone"], fields["rates_u_per_h"]
    if zone is not None:
        zone = ZoneInfo(zone) if isinstance(zone, str) else timezone(timedelta(seconds=zone))
    return BasalSchedule(zone, {int(time_s): rate for time_s, rate in rates.items()})
