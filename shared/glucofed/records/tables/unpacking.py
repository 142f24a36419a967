"""From an open file to a `Source`, through gzip if need be, and within the limit on a file's size."""

import gzip
from typing import IO

from glucofed.records.tables.archive import GZIP_START, MAX_FILE_BYTES, check_file_size, unzipping
from glucofed.records.tables.health_xml import health_records, is_health_export
from glucofed.records.tables.source import HEAD_BYTES, Source


def unpack(name: str, stream: IO[bytes], size_bytes: int) -> Source:
    head = stream.read(HEAD_BYTES)
    if not head.startswith(GZIP_START):
        return _source(name, head, stream, size_bytes)
    stream.seek(0)
    with unzipping(name), gzip.open(stream) as unpacked:
        return _source(name, unpacked.read(HEAD_BYTES), unpacked, size_bytes)


def _source(name: str, head: bytes, stream: "IO[bytes] | gzip.GzipFile", size_bytes: int) -> Source:
    stream.seek(0)
    if is_health_export(head):
        return health_records(name, stream.read, size_bytes)
    check_file_size(name, size_bytes)
    source = Source(name, stream.read(MAX_FILE_BYTES + 1))
    check_file_size(name, len(source.data))
    return source
