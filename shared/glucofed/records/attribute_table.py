"""Reading a table of attributes, which has a row for each `patient`."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from glucofed.errors import GlucofedError
from glucofed.records.attributes import AGE, YEARS, Attributes, attribute_name, level_key
from glucofed.records.layout import Data, DataFile, data_files
from glucofed.records.readers.titles import PATIENT_ID
from glucofed.records.tables.delimited import BLANKS
from glucofed.records.tables.load import load_tables
from glucofed.records.tables.numbers import NUMBER, parse_numbers
from glucofed.records.tables.parquet import PARQUET_START
from glucofed.records.tables.source import Source
from glucofed.records.tables.table import Header, Table, from_spreadsheet_text, header_key
from glucofed.records.tables.workbook import is_workbook, sheets

MAX_CELLS = 1_000_000
MAX_AGE_YEARS = 120
# The earlier counts, if a table has several. The last may also number the rows of any other table.
ID_TITLES = (
    "patient",
    f"{PATIENT_ID}|(?:patient|subject|participant)_(?:n[or]|number|code)|pseudonym",
    "(?:study_?|record_?)?id|pid",
)
UNKNOWN = re.compile("|n_?[ad]|nan|null|unk(?:nown)?|missing|not_(?:known|recorded|stated|available|applicable)|k_a")
SPREADSHEET_ERROR = r"#[A-Z/0]+[!?]"
NO_PATIENT = ("", "total", "totals", "sum", "mean", "average", "median")
AGE_IN_OTHER_UNITS = re.compile("age_(?:in_)?(?:months?|mo|weeks?|days?)")
# De-identified tables put all the oldest together.
OLDEST = r"^(?:> ?89|(?:>=|≥) ?90|90 ?\+)"


class AttributeTable(Mapping[str, Attributes]):
    """By the patient's id. Spreadsheets drop zeros and change case, so `0012` finds the row `12` if only that fits."""

    def __init__(self, rows: Mapping[str, Attributes]) -> None:
        self._rows, self._alike = rows, defaultdict[str, list[str]](list)
        for patient in rows:
            self._alike[_id_key(patient)].append(patient)

    def row_of(self, patient: str) -> str | None:
        """The id as the table has it."""
        alike = [patient] if patient in self._rows else self._alike.get(_id_key(patient), [])
        return alike[0] if len(alike) == 1 else None

    def __getitem__(self, patient: str) -> Attributes:
        return self._rows[self.row_of(patient) or patient]

    def __iter__(self) -> Iterator[str]:
        return iter(self._rows)

    def __len__(self) -> int:
        return len(self._rows)


def read_attributes(data: Data) -> AttributeTable:
    """From a file or a DataFrame. A patient may have several rows, also on several sheets, if they agree."""
    files = data_files(data)
    if len(files) != 1:
        raise GlucofedError(f"{data} holds {len(files)} files. Give the one table of attributes.")
    source, rows = files[0].open(), dict[str, dict[str, str]]()
    if not (tables := _tables(source)):
        raise source.error("a table of attributes needs a column `patient` and others, such as age_years and sex.")
    if sum(len(table.rows) * len(table.header) for table in tables) > MAX_CELLS:
        raise source.error(f"it has more than the limit of {MAX_CELLS:,} cells. Keep only the columns to group by.")
    for table in tables:
        _add_rows(table, rows)
    if not rows:
        raise source.error("it names no patient. Give each patient a row under the titles.")
    return AttributeTable(rows)


def holds_attributes(file: DataFile) -> bool:
    """Whether a file of a folder, in which no reader finds records, has rows of patients and not of readings."""
    try:
        tables = _tables(file.open())
    except GlucofedError:
        return False
    for table in tables:
        title, patients = table.header[_id_column(table.header)], _patients(table).nunique()
        is_standard = any(attribute_name(key) in (AGE, "sex", "diabetes_type") for key in table.header)
        is_of_people = is_standard or (patients > 1 and not re.fullmatch(ID_TITLES[-1], title))
        # One person's details in their own folder are no such table, and must not hide that they have no export.
        if is_of_people and 2 * patients > len(_patients(table)) and (patients > 1 or len(file.parts) == 1):
            return True
    return False


def _tables(source: Source) -> list[Table]:
    if source.data.startswith(PARQUET_START):
        return load_tables(source, _is_header)[0]
    texts = [sheet.source for sheet in sheets(source) if sheet.is_visible] if is_workbook(source) else [source]
    # The loader would take a row of words after a blank line for the titles of another table.
    filled = (replace(text, data=re.sub(f"(?m)^[{BLANKS}]*\n", "-\n", text.text).encode()) for text in texts)
    return [table for text in filled for table in load_tables(text, _is_header)[0]]


def _is_header(header: Header) -> bool:
    return sum(map(bool, header)) > 1 and any(re.fullmatch("|".join(ID_TITLES), key) for key in header)


def _id_column(header: Header) -> int:
    return next(at for pattern in ID_TITLES for at, key in enumerate(header) if re.fullmatch(pattern, key))


def _patients(table: Table) -> "pd.Series[str]":
    """By row. A row of units or of totals is passed over."""
    cells = table.column(_id_column(table.header)).map(from_spreadsheet_text)
    return cells[~cells.map(header_key).isin(NO_PATIENT)]


def _add_rows(table: Table, rows: dict[str, dict[str, str]]) -> None:
    if table.broken_rows:
        raise table.source.error(f"row {table.broken_rows[0]} has more cells than the header. Quote any with a comma.")
    patients, names = _patients(table), _names(table)
    rows |= {patient: {} for patient in patients if patient not in rows}
    for position, name in names.items():
        values = _values(table, name, table.column(position)[patients.index])
        for row, patient, value in zip(values.index, patients[values.index], values, strict=True):
            earlier = rows[patient].setdefault(name, value)
            if earlier != value and level_key(name, earlier) != level_key(name, value):
                raise table.source.error(
                    f"row {row}: the patient '{patient}' has two values of {name}, '{earlier}' and '{value}'. "
                    "Give each patient one row, and each attribute one column."
                )


def _names(table: Table) -> dict[int, str]:
    """By position. Beside a column `sex`, one titled `gender` is another attribute."""
    header, ids = table.header, _id_column(table.header)
    names = {at: key if attribute_name(key) in header else attribute_name(key) for at, key in enumerate(header) if key}
    if AGE not in names.values() and (other := next(filter(AGE_IN_OTHER_UNITS.fullmatch, header), None)):
        raise table.source.error(f"the column '{other}' is not in years. Give the ages in a column {AGE}.")
    return {at: name for at, name in names.items() if at != ids}


def _values(table: Table, name: str, cells: "pd.Series[str]") -> "pd.Series[str]":
    """Those that are known, with numbers as `float` reads them."""
    cells = cells[~cells.isin([cell for cell in cells.unique() if UNKNOWN.fullmatch(header_key(cell))])]
    cells = cells[~cells.str.fullmatch(SPREADSHEET_ERROR)]
    if name == AGE:
        cells = cells.str.replace(OLDEST, "90", regex=True)
    numbers = parse_numbers(cells, table.commas_are_decimal, YEARS if name == AGE else f"{YEARS}|%|kg|cm")
    if name == AGE and len(wrong := cells[~((numbers >= 0) & (numbers <= MAX_AGE_YEARS))]):
        raise table.source.error(
            f"row {wrong.index[0]}: '{wrong.iloc[0]}' is no age in years. Give a number from 0 to {MAX_AGE_YEARS}, "
            "or leave the cell empty."
        )
    plain = [str(number).removesuffix(".0") for number in numbers]
    return cells.where(np.isnan(numbers) | cells.str.fullmatch(NUMBER), pd.Series(plain, cells.index, "str"))


def _id_key(patient: str) -> str:
    text = unicodedata.normalize("NFKC", patient).casefold()
    return re.sub(r"^'?0*(\d+)(?:[.,]00?)?$", r"\1", text)
