"""What a reader declares about its format."""

import re
from collections.abc import Callable
from dataclasses import dataclass

from glucofed.records.readers.extractor import Extractor
from glucofed.records.tables.table import IsHeader


@dataclass(frozen=True)
class Format:
    name: str
    is_header: IsHeader
    read: Callable[[Extractor], None]
    # In a published cohort's layout, the file names that carry a `patient` id.
    file_name: re.Pattern[str] | None = None


def has_columns(*patterns: str) -> IsHeader:
    """Accepts a header that has a column for each pattern."""
    return lambda header: all(any(re.fullmatch(pattern, key) for key in header) for pattern in patterns)
