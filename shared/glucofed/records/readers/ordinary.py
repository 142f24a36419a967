"""Any table with a time and a column for each kind of record. The plain table and D1NAMO's are such tables."""

import re

import numpy as np

from glucofed.records.channels import SHORT_NAMES, Channel, Flag
from glucofed.records.options import DateOrder, ReadOptions
from glucofed.records.readers.extractor import Column, Extractor
from glucofed.records.readers.format import Format, has_columns
from glucofed.records.readers.glucose import UNIT, add_glucose
from glucofed.records.readers.titles import columns_by_role, is_ordinary_header
from glucofed.records.tables.stamps import Stamps
from glucofed.records.tables.table import Header
from glucofed.utils.arrays import Ints

FLAGS_COLUMN = "flags"
ROW_TYPE = "(?:record_|event_|reading_|measurement_)?type|source"
PRICKED = r".*(?:manual|finger|meter|strip|smbg|bgm|mbg|calibration|capillary).*"
ORDER_IN_TITLE = {"dd_mm": DateOrder.DAY_FIRST, "mm_dd_y": DateOrder.MONTH_FIRST}


def formats(options: ReadOptions) -> tuple[Format, ...]:
    """These formats are all read in the same way, and differ only in name."""

    def is_header(header: Header) -> bool:
        return is_ordinary_header(header, options.columns)

    d1namo = (has_columns("date", "time", "glucose", "type"), has_columns("datetime|time", "fast_insulin"))
    return (
        Format("plain table", has_columns("time", "|".join(set(Channel) - {Channel.STEPS})), _read),
        *(Format("D1NAMO", is_d1namo, _read) for is_d1namo in d1namo),
        Format("table", is_header, _read),
    )


def _read(file: Extractor) -> None:
    columns = {
        role: _only(file, role, titles)
        for role, titles in columns_by_role(file.table.header, file.options.columns).items()
    }
    stamps = _stamps(file, columns.get("date"), columns.get("time"))
    file.patient_column = columns.get("patient") or _repeating_id(file)
    row_type, units, flags = file.find(ROW_TYPE), file.find("units?"), file.find(FLAGS_COLUMN)

    glucose = columns.get("glucose")
    pricked, scanned = file.matches(row_type, PRICKED), file.matches(row_type, ".*scan.*")
    file.note("dropped", "a scan is not part of the sensor's history", scanned & file.filled(glucose))
    add_glucose(
        file, Channel.GLUCOSE, stamps, glucose, ~pricked & ~scanned, unit_column=units, flags=_flags(file, flags)
    )
    add_glucose(file, Channel.FINGERSTICK, stamps, glucose, pricked & ~scanned, unit_column=units)
    add_glucose(file, Channel.FINGERSTICK, stamps, columns.get("fingerstick"), unit_column=units)
    for role, channel in SHORT_NAMES.items():
        if role in columns and channel not in (Channel.GLUCOSE, Channel.FINGERSTICK):
            file.add(channel, stamps, file.numbers(columns[role]))

    read = {"", *columns.values(), file.patient_column, row_type, units, flags}
    if unread := [f"'{title}'" for title in dict.fromkeys(file.table.header) if title not in read]:
        shown = ", ".join(unread[:10]) + (", ..." if len(unread) > 10 else "")
        file.warn(f"columns not read: {shown}. To read one, name it as in --column carbs=NAME")


def _only(file: Extractor, role: str, titles: list[str]) -> str:
    """Pick one column. Several are allowed only if they differ just in unit, or in local time and UTC."""
    if len({re.sub(f"_?(?:{UNIT}|utc|gmt|local)", "", title) for title in titles}) > 1:
        raise file.error(f"'{titles[0]}' and '{titles[1]}' could both be the {role}. Give --column {role}=NAME.")
    return min(titles, key=lambda title: bool(re.search("mmol|utc|gmt", title)))


def _stamps(file: Extractor, date: Column, time: Column) -> Stamps:
    titles = f"{date}_{time}"
    order = next((order for hint, order in ORDER_IN_TITLE.items() if hint in titles), None)
    stamps = file.stamps(date, time, order) if date and time else file.stamps(date or time, order=order)
    return stamps.in_utc() if re.search("utc|gmt", titles) else stamps


def _repeating_id(file: Extractor) -> Column:
    """A bare `id` names patients in some tables, and numbers the rows in others."""
    ids = file.text(column := file.find("id"))
    return column if 0 < 2 * ids.nunique() <= len(ids) else None


def _flags(file: Extractor, column: Column) -> Ints:
    return np.sum([file.matches(column, rf"(?:.* )?{flag.name}(?: .*)?") * int(flag) for flag in Flag], axis=0)
