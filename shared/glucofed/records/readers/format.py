"""What a reader declares about its format."""

import re
from collections.abc import Callable
from dataclasses import dataclass

from glucofed.records.extract import Extractor
from glucofed.records.table import Header


@dataclass(frozen=True)
class Format:
    name: str
    is_header: Callable[[Header], bool]
    read: Callable[[Extractor], None]
    # In a published cohort's layout, the file names that carry a `patient` id.
    file_name: re.Pattern[str] | None = None
