"""Opening a zip, an xlsx or a gzip file within the limits on what it may unpack to."""

import struct
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from lzma import LZMAError
from pathlib import Path
from typing import IO

from glucofed.errors import GlucofedError

ZIP_START = b"PK\x03\x04"
GZIP_START = b"\x1f\x8b"
MAX_FILE_BYTES = 200 * 2**20
MAX_UNZIPPED_BYTES = 2**30
MAX_MEMBERS = 10_000


@contextmanager
def unzipping(name: str) -> Iterator[None]:
    """Turns the many ways in which an archive can fail into one error."""
    try:
        yield
    except (zipfile.BadZipFile, zlib.error, LZMAError, EOFError, OSError, ValueError, struct.error):
        raise GlucofedError(f"{name}: the archive is damaged or cut off. Export it again.") from None
    except RuntimeError:
        raise GlucofedError(f"{name}: the archive is encrypted or packed in an unusual way. Unzip it first.") from None


def open_zip(name: str, file: Path | IO[bytes]) -> zipfile.ZipFile:
    with unzipping(name):
        return zipfile.ZipFile(file)


def check_unzipped(name: str, sizes_bytes: Sequence[int]) -> None:
    """A zip's declared sizes can be trusted, because `zipfile` never unpacks more than a member's declared size."""
    if len(sizes_bytes) > MAX_MEMBERS or sum(sizes_bytes) > MAX_UNZIPPED_BYTES:
        raise GlucofedError(
            f"{name}: it unpacks to more than the limit of {MAX_UNZIPPED_BYTES >> 30} GB or {MAX_MEMBERS:,} files. "
            "Unzip the files that you need."
        )


def check_file_size(name: str, size_bytes: int) -> None:
    if size_bytes > MAX_FILE_BYTES:
        raise GlucofedError(f"{name}: larger than the limit of {MAX_FILE_BYTES >> 20} MB. Split it up.")
