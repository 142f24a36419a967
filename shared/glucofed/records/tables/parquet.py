"""A Parquet file as a table. Its typed values are written out as text, so that one parser reads every file."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from glucofed.records.tables.archive import check_file_size, check_unzipped
from glucofed.records.tables.source import Source
from glucofed.records.tables.table import IsHeader, Table, check_size, header_key

PARQUET_START = b"PAR1"
# What pandas calls an index without a name.
UNNAMED_INDEX = "__index_level_0__"


def parquet_tables(source: Source, is_header: IsHeader) -> list[Table]:
    with _reading(source):
        file = pq.ParquetFile(pa.BufferReader(source.data))
        about, fields = file.metadata, list(file.schema_arrow)
        groups = [about.row_group(number) for number in range(about.num_row_groups)]
        rows = sum(max(group.num_rows, 0) for group in groups)
        check_size(source, rows, about.num_columns)
        check_unzipped(source.name, [sum(max(group.total_byte_size, 0) for group in groups)])
        # Kept as a dictionary, one long text on every row takes no room until its size has been checked.
        flat = [field.name for field in fields if not pa.types.is_nested(field.type)]
        file = pq.ParquetFile(pa.BufferReader(source.data), read_dictionary=flat)
    header = [
        "time" if field.name == UNNAMED_INDEX and pa.types.is_timestamp(field.type) else header_key(field.name)
        for field in fields
    ]

    def column(position: int) -> "pd.Series[str]":
        if pa.types.is_nested(fields[position].type):
            raise source.error(f"the column '{header[position]}' holds lists or records. Export it as JSON.")
        with _reading(source):
            cells = file.read([fields[position].name], use_threads=False).column(0)
            if len(cells) != rows:
                raise ValueError
            if pa.types.is_dictionary(cells.type):
                check_file_size(source.name, sum(map(_decoded_bytes, cells.chunks)))
            text = cells.cast(pa.large_string()).fill_null("")
            text.validate(full=True)
            return pd.Series(text, dtype="str")

    return [Table(source, header, np.arange(1, rows + 1), column)] if is_header(header) else []


def _decoded_bytes(chunk: pa.DictionaryArray) -> int:
    lengths = pc.binary_length(chunk.dictionary.cast(pa.large_string()))
    return pc.sum(lengths.take(chunk.indices)).as_py() or 0


@contextmanager
def _reading(source: Source) -> Iterator[None]:
    try:
        yield
    except (pa.ArrowException, OSError, ValueError, LookupError):
        raise source.error("the Parquet file is damaged, encrypted or cut off. Export it again.") from None
