"""What a reader declares about its format."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass

from glucofed.records.readers.extractor import Extractor
from glucofed.records.readers.glucose import unit_in_title
from glucofed.records.tables.table import Header, IsHeader, header_key, plain_letters


@dataclass(frozen=True)
class Format:
    name: str
    is_header: IsHeader
    read: Callable[[Extractor], None]
    # In a published cohort's layout, the file names that carry a `patient` id.
    file_name: re.Pattern[str] | None = None
    # The titles of the columns of numbers that are left on purpose. Any other that is not read gets a warning.
    unused: str | None = None
    # For a table that only its sheet's title tells from another.
    sheet_title: str = ".*"


def has_columns(*patterns: str) -> IsHeader:
    """Accepts a header that has a column for each pattern."""
    return lambda header: all(any(re.fullmatch(pattern, key) for key in header) for pattern in patterns)


def translated(header: Header, patterns: Mapping[str, str]) -> dict[str, int]:
    """Where each column stands, by the first title in which its pattern is found. A title counts for one column."""
    titles, positions = [plain_letters(title) for title in header], dict[str, int]()
    for name, pattern in patterns.items():
        fits = (at for at, title in enumerate(titles) if at not in positions.values() and re.search(pattern, title))
        if (position := next(fits, None)) is not None:
            positions[name] = position
    return positions


def retitle(file: Extractor, positions: Mapping[str, int]) -> None:
    """Give columns the titles that the reader knows, each with its unit of glucose. The others lose theirs."""
    header = [""] * len(file.table.header)
    for name, position in positions.items():
        unit = unit_in_title(file.table.header[position])
        header[position] = f"{name}_{header_key(unit)}" if unit else name
    file.recognised.update(positions.values())
    file.table = file.table.retitled(header)
