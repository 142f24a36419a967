"""Cells of a table that read as words, and still give a spreadsheet their numbers."""

import math

MISSING = "-"


class Cell(str):
    """Each of its numbers gets a column in the table's CSV file. The main one has no name."""

    __slots__ = ("numbers",)
    numbers: dict[str, float | None]


def cell(form: str, number: float | None, **more: float | None) -> Cell:
    """As `cell("{:.1f} ({bias:+.0f})", rmse, bias=bias)`. It is a dash if the main number is missing."""
    if number is None or math.isnan(number):
        return worded(MISSING, None, **dict.fromkeys(more))
    return worded(form.format(number, **more), number, **more)


def worded(text: str, number: float | None, **more: float | None) -> Cell:
    made = Cell(text)
    made.numbers = {"": number, **more}
    return made
