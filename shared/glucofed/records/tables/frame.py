"""A pandas DataFrame as a Parquet file in memory, so that it gets the same checks and notes as a file."""

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from glucofed.records.tables.source import Source
from glucofed.records.tables.table import check_size, header_key


def frame_source(frame: pd.DataFrame, name: str) -> Source:
    """Notes number the rows from 1, whatever the index. An index with a name, or of times, counts as a column."""
    blank = Source(name, b"")
    check_size(blank, *frame.shape)
    if frame.empty:
        raise blank.error("it has no rows or no columns.")
    columns = [(_title(title), cells) for title, cells in frame.items()]
    for level, title in enumerate(frame.index.names):
        cells = frame.index.get_level_values(level)
        title = "time" if title is None and isinstance(cells, pd.DatetimeIndex) else title
        if title is not None and header_key(str(title)) not in [header_key(each) for each, _ in columns]:
            columns.append((str(title), cells.to_series()))
    titles = [title for title, _ in columns]
    if twice := [title for title in titles if titles.count(title) > 1]:
        raise blank.error(f"it has two columns named '{twice[0]}'. Drop or rename one.")
    table = pa.table({title: _array(cells) for title, cells in columns})
    pq.write_table(table, sink := pa.BufferOutputStream(), compression="none")
    return Source(name, sink.getvalue().to_pybytes())


def _title(title: object) -> str:
    return " ".join(map(str, title)).strip() if isinstance(title, tuple) else str(title)


def _array(cells: pd.Series) -> pa.Array:
    """Arrow would convert times with different offsets to the first one's, so all but plain types go as text."""
    if cells.dtype.kind in "iufM":
        return pa.array(cells.to_numpy() if isinstance(cells.dtype, pd.SparseDtype) else cells)
    texts = cells.astype(object).map(_text, na_action="ignore") if cells.dtype != "str" else cells
    return pa.array(texts.astype("str"), pa.large_string())


def _text(cell: object) -> str:
    return str(cell).encode(errors="replace").decode()
