"""What a reader has left of a table, so that no column or table of numbers is lost without a word."""

import re

import pandas as pd

from glucofed.errors import GlucofedError
from glucofed.records.notes import DOSE_WORDS, Note
from glucofed.records.readers.doses import NO_DOSE, listed, speaks_of_doses
from glucofed.records.readers.extractor import Extractor
from glucofed.records.tables.table import Header, Table

# Any format may have these, which number or name its rows.
NO_RECORD = r"|(?:unnamed_)?\d+|index|n[or]|row|(?:.*_)?id|serial_?number"
AMOUNT = r"[<>+-]? ?\d*[.,]?\d+ ?[^\d\s:]{0,8}"
# JSON may have a thousand keys, each of which takes a pass over all its records.
MAX_EXAMINED = 30
# For a format to which any app may add keys. Only those that speak of doses are worth a warning there.
NOT_OF_DOSES = f"(?!.*(?:{DOSE_WORDS.pattern}|dose)).*|.*(?:{NO_DOSE.pattern}).*"


def warn_of_unrecognised(file: Extractor, titles: Header, unused: str) -> None:
    """`titles` are the file's own, which the reader may have replaced."""
    is_known = re.compile(f"{NO_RECORD}|{unused}").fullmatch
    unknown = [
        at
        for at, (title, retitled) in enumerate(zip(titles, file.table.header, strict=False))
        if at not in file.recognised and not is_known(title) and not (retitled and is_known(retitled))
    ]
    unknown.sort(key=lambda at: not speaks_of_doses(titles[at]))
    unread = [titles[at] for at in unknown[:MAX_EXAMINED] if _holds_numbers(_cells(file.table, at))]
    of_doses = [title for title in unread if speaks_of_doses(title)]
    if of_doses:
        file.warn(f"columns not read: {listed(of_doses)}, so doses may be missing", is_about_doses=True)
    if len(of_doses) < len(unread):
        file.warn(f"columns not read: {listed([title for title in unread if title not in of_doses])}")


def is_in_use(table: Table, position: int) -> bool:
    """No message may quote the title of an empty column, as some exports keep the patient's name in one."""
    return position >= MAX_EXAMINED or bool((_cells(table, position) != "").any())


def unknown_table_note(table: Table) -> Note:
    reason = "not read: their table is not recognised"
    has_doses = any(map(speaks_of_doses, table.header))
    return Note(table.source.name, "warning", reason, tuple(table.rows.tolist()), has_doses)


def _cells(table: Table, position: int) -> "pd.Series[str]":
    try:
        return table.column(position)
    except GlucofedError:  # A Parquet column of lists refuses the file only if it is needed.
        return pd.Series(["?"], dtype="str")


def _holds_numbers(cells: "pd.Series[str]") -> bool:
    cells = cells[cells.str.contains("[1-9]")]
    return bool(2 * cells.str.fullmatch(AMOUNT).sum() > len(cells))
