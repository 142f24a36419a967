"""Why a record takes no part, in kinds that can be counted without naming anybody."""

from typing import Literal

Cause = Literal["unreadable", "too_little_data", "duplicate", "excluded", "sitting_out"]
LEFT_OUT: dict[Cause, str] = {
    "unreadable": "The files could not be read",
    "too_little_data": "Too few readings",
    "duplicate": "A second record of the same person",
    "excluded": "Excluded by the site's policy",
    "sitting_out": "Sat out, so that no two sums differ in few people",
}
