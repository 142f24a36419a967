"""Any table with a time and a column for each kind of record. The plain table and D1NAMO's are such tables."""

import re

import numpy as np

from glucofed.records.channels import DOSE_KINDS, SHORT_NAMES, Channel, Event, Flag
from glucofed.records.notes import PLAIN_TABLE
from glucofed.records.options import DateOrder, ReadOptions
from glucofed.records.readers.doses import (
    EXCHANGES,
    EXTENDED,
    TYPED_UNITS,
    add_carbs,
    add_insulin,
    is_fill,
    labelled_share,
    listed,
    named_share,
    warn_of_no_duration,
    warn_of_unread_doses,
)
from glucofed.records.readers.extractor import Column, Extractor
from glucofed.records.readers.format import Format, has_columns
from glucofed.records.readers.glucose import UNIT, add_coded_readings, add_glucose
from glucofed.records.readers.titles import BLOOD_GLUCOSE, columns_by_role, is_ordinary_header
from glucofed.records.readers.unread import is_in_use
from glucofed.records.spacing import is_sparse
from glucofed.records.tables.stamps import Stamps
from glucofed.records.tables.table import Header
from glucofed.records.timeline import BASAL_END_FLAG, FLAGS_COLUMN, OFFSET_COLUMN
from glucofed.records.units import HOUR_S, MINUTE_S
from glucofed.utils.arrays import Ints, Mask

ROW_TYPE = "(?:record_|event_|reading_|measurement_|glucose_)?type|source"
PRICKED = r".*(?:manual|finger|meter|strip|smbg|bgm|mbg|calibration|capillary).*"
SENSOR_WORDS = "sensor|cgm|historic|interstitial|sgv|egv|^sg"
SENSED = f".*(?:{SENSOR_WORDS}).*"
IF_SENSED = "If they are a sensor's, name the column with --column glucose=NAME"
# A column that names each dose's insulin, those that may, and one of free text.
INSULIN_NAME = "insulin_?(?:type|typ|name|kind|brand|product|art|sorte)|(?:type|kind|name)_(?:of_)?insulin"
LABEL = "(?:record_|event_|entry_|dose_|bolus_)?(?:sub_?)?type|kind|category|label|event|medication|drug"
NOTE = "notes?|comments?|remarks?|description"
UPLOADER = "entered_?by|uploader|source(?:_?name)?|app|device|(?:device|sensor|transmitter)_?(?:id|serial)"
MINUTES = "duration_(?:in_)?min(?:ute)?s?"
MAX_PUMPED_BASAL_U = 4
MAX_OFFSET_S = 14 * HOUR_S
MISSING_VALUE_CODES = (-1, -9, -99, -999)
ORDER_IN_TITLE = {"dd_mm": DateOrder.DAY_FIRST, "mm_dd_y": DateOrder.MONTH_FIRST}


def formats(options: ReadOptions) -> tuple[Format, ...]:
    """These formats are all read in the same way, and differ only in name."""

    def is_header(header: Header) -> bool:
        return is_ordinary_header(header, options.columns)

    d1namo = (has_columns("date", "time", "glucose", "type"), has_columns("datetime|time", "fast_insulin"))
    return (
        Format(PLAIN_TABLE, has_columns("time", "|".join(set(Channel) - {Channel.STEPS})), _read),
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
    file.set_uploaders(file.find(UPLOADER))
    flags = _flags(file, file.find(FLAGS_COLUMN))
    read = {"", OFFSET_COLUMN, FLAGS_COLUMN, *columns.values(), file.patient_column}
    read |= {*_glucose(file, stamps, columns, flags)}
    read |= {*_insulin(file, stamps, columns.get("bolus")), *_carbs(file, stamps, columns.get("carbs"))}
    file.has_basal_column = "basal" in columns
    for role, channel in SHORT_NAMES.items():
        if role in columns and role not in ("glucose", "fingerstick", "bolus", "carbs"):
            values = file.numbers(columns[role], unit=TYPED_UNITS.get(channel), of_doses=channel in DOSE_KINDS)
            if channel is Channel.BASAL:
                is_end = (values == 0) & _has_flag(file, file.find(FLAGS_COLUMN), BASAL_END_FLAG)
                file.add(Event.BASAL_END, stamps, values, is_end)
                values = np.where(is_end, np.nan, values)
            file.add(channel, stamps, values, flags=flags if channel is Channel.BASAL else 0)

    others = [at for at, title in enumerate(file.table.header) if title not in read]
    unread = [*dict.fromkeys(file.table.header[at] for at in others if is_in_use(file.table, at))]
    of_doses = warn_of_unread_doses(file, unread, "To read one, name it as in --column carbs=NAME")
    unread = [title for title in unread if title not in of_doses]
    if unread:
        file.warn(f"columns not read: {listed(unread)}. To read one, name it as in --column carbs=NAME")


def _glucose(file: Extractor, stamps: Stamps, columns: dict[str, str], flags: Ints | int) -> list[Column]:
    """Like the two below, returns the further columns that it has used."""
    glucose, row_type, units = columns.get("glucose"), file.find(ROW_TYPE), file.find("units?")
    pricked, scanned = file.matches(row_type, PRICKED), file.matches(row_type, ".*scan.*")
    if has_sensor_rows := file.matches(row_type, SENSED).any():
        pricked |= file.matches(row_type, "bg|(?:bg|blood)[ _].*")
    if scanned.any():
        file.note("dropped", "a scan is not part of the sensor's history", scanned & file.filled(glucose))
    fingerstick = columns.get("fingerstick")
    if glucose and "glucose" not in file.options.columns:
        file.may_be_meter = not re.search(SENSOR_WORDS, glucose) and not has_sensor_rows
        blood = next((key for key in file.table.header if re.fullmatch(BLOOD_GLUCOSE, key)), None)
        if blood == glucose and file.may_be_meter and is_sparse(stamps.either_s[file.filled(blood)]):
            file.warn(f"'{blood}' is read as finger sticks, as its values lie hours apart. {IF_SENSED}")
            pricked = ~scanned
        elif blood not in (None, *columns.values()) and 2 * file.filled(blood).sum() < file.filled(glucose).sum():
            fingerstick = fingerstick or blood
    sensed = ~pricked & ~scanned
    if glucose == "sgv":
        add_coded_readings(file, stamps, glucose, sensed, unit_column=units, unit=None)
    else:
        add_glucose(file, Channel.GLUCOSE, stamps, glucose, sensed, unit_column=units, flags=flags)
    add_glucose(file, Channel.FINGERSTICK, stamps, glucose, pricked & ~scanned, unit_column=units)
    add_glucose(file, Channel.FINGERSTICK, stamps, fingerstick, unit_column=units)
    return [row_type, units, fingerstick]


def _insulin(file: Extractor, stamps: Stamps, column: Column) -> list[Column]:
    if column is None:
        return []
    units, name = file.numbers(column, unit=TYPED_UNITS[Channel.BOLUS]), file.find(INSULIN_NAME)
    labels = [key for key in dict.fromkeys(file.table.header) if re.fullmatch(LABEL, key)]
    units[is_fill(file, units > 0, name, *labels, file.find(NOTE))] = np.nan
    given = units > 0
    share = named_share(file, name, given)
    for label in filter(None, [*labels, file.find(NOTE)]):
        share = labelled_share(file, label, given & ~file.filled(name), share)
    # A pump's log calls its basal "basal" too, and does not say whether that is a rate or an amount.
    if len(long_s := np.unique(stamps.either_s[given & (share == 0)])) > 2 and np.median(np.diff(long_s)) < 4 * HOUR_S:
        pumped = given & (share == 0) & (np.nanmedian(units[share == 0]) < MAX_PUMPED_BASAL_U)
        file.drop_doses("basal insulin this often is a pump's. Give its rate in a column 'basal_u_per_h'", pumped)
        units = np.where(pumped, np.nan, units)
    duration = file.find(f"(?:bolus|extended|insulin)_{MINUTES}")
    if (kind := file.find("bolus_type")) and not duration:
        duration = file.find(MINUTES)
    duration_s = np.nan_to_num(file.numbers(duration, given)) * MINUTE_S
    unspread = given & file.matches(kind, EXTENDED) & (duration_s == 0)
    warn_of_no_duration(file, unspread)
    add_insulin(file, stamps, units, share, duration_s)
    return [name, duration, *labels]


def _carbs(file: Extractor, stamps: Stamps, column: Column) -> list[Column]:
    if column is None:
        return []
    grams, unit = file.numbers(column, unit=TYPED_UNITS[Channel.CARBS]), file.find("carbs?_units?")
    duration = file.find(f"carbs?_{MINUTES}")
    duration_s = np.nan_to_num(file.numbers(duration, grams > 0)) * MINUTE_S
    # Research tables mark a missing value with -1 or -99, and the plain table has no corrections.
    corrects = column != Channel.CARBS and (grams < 0).sum() <= (grams > 0).sum()
    corrects &= not np.isin(grams, MISSING_VALUE_CODES).any()
    add_carbs(file, stamps, grams, file.matches(unit, EXCHANGES), duration_s, corrects)
    return [unit, duration]


def _only(file: Extractor, role: str, titles: list[str]) -> str:
    """Pick one column. Several are allowed only if they differ just in unit, or in local time and UTC."""
    if len({re.sub(f"_?(?:{UNIT}|utc|gmt|local)", "", title) for title in titles}) > 1:
        raise file.error(f"'{titles[0]}' and '{titles[1]}' could both be the {role}. Give --column {role}=NAME.")
    return min(titles, key=lambda title: bool(re.search("mmol|utc|gmt", title)))


def _stamps(file: Extractor, date: Column, time: Column) -> Stamps:
    titles = f"{date}_{time}"
    order = next((order for hint, order in ORDER_IN_TITLE.items() if hint in titles), None)
    stamps = file.stamps(date, time, order) if date and time else file.stamps(date or time, order=order)
    offset_s = file.numbers(file.find(OFFSET_COLUMN), of_doses=False) * MINUTE_S
    if (np.abs(offset_s) > MAX_OFFSET_S).any():
        raise file.error(f"'{OFFSET_COLUMN}' holds an offset of over 14 hours. Give minutes ahead of UTC.")
    if re.search("utc|gmt", titles):
        return stamps.in_utc(offset_s)
    return Stamps(stamps.wall_s, np.where(np.isnan(stamps.utc_s), stamps.wall_s - offset_s, stamps.utc_s))


def _repeating_id(file: Extractor) -> Column:
    """A bare `id` names patients in some tables, and numbers the rows in others."""
    codes, ids = file.distinct(column := file.find("id"))
    return column if 0 < 2 * len(ids) <= len(codes) else None


def _flags(file: Extractor, column: Column) -> Ints | int:
    if column is None:
        return 0
    return np.sum([_has_flag(file, column, str(flag.name)) * int(flag) for flag in Flag], axis=0)


def _has_flag(file: Extractor, column: Column, word: str) -> Mask:
    return file.matches(column, rf"(?:.* )?{word}(?: .*)?")
