"""What a file's content says of its owner. Only digests are kept, to be compared with those of other files."""

import csv
import hashlib
import re
from collections.abc import Iterator
from enum import StrEnum
from itertools import takewhile

from glucofed.records.tables.table import Table, header_key

ONE_PATIENT_FILE = "one-patient"
MAX_PREAMBLE_CHARACTERS = 4096
MAX_DEVICES = 20
DEVICE_COLUMN = re.compile(r"serial_?number|serienn?ummer|transmitter_id|sensor_?serial")
# Above a table's header, as in "Patient Name, Jo Bloggs". Glooko has the word in the account's language.
NAME_LABEL = "patient|(?:patient|subject)[ _]?(?:name|id)|name?|naam|navn|nom|nome|nombre"
NAMED = re.compile(rf'^\W*(?:{NAME_LABEL})"?\s*[:,;\t][ \t",;]*([^,;\t\n"]+)', re.IGNORECASE | re.MULTILINE)
# What stands in for a name or a number that was taken out.
PLACEHOLDER = re.compile(r"(?:test|anonym|ous|ised|ized|redacted|unknown|none|n_?a|patient|first|last|name|[x0_])*")


class Sign(StrEnum):
    # The user says that the files with this sign are one patient's.
    VOUCHED = "vouched"
    # From a column of patients, or a published file name.
    ID = "id"
    NAME = "name"
    DEVICE = "device"

    def of(self, text: str) -> str:
        return f"{self} {hashlib.sha256(text.encode(errors='replace')).hexdigest()[:16]}"


def signs_in(table: Table, format_name: str) -> tuple[str, ...]:
    name = "_".join(sorted(header_key(" ".join(_name(table, format_name))).split("_")))
    columns = [at for at, title in enumerate(table.header) if DEVICE_COLUMN.fullmatch(title)]
    devices = [header_key(cell) for at in columns[:1] for cell in table.column(at).unique()[:MAX_DEVICES]]
    found = [(Sign.NAME, name), *((Sign.DEVICE, device) for device in devices)]
    return tuple(sign.of(text) for sign, text in found if not PLACEHOLDER.fullmatch(text))


def _name(table: Table, format_name: str) -> list[str]:
    if "patient_info" in table.header:  # Clarity's first rows have the names, and may go on with a date of birth.
        return list(table.column(table.header.index("patient_info")).iloc[:2])
    lines = list(_preamble(table))
    if named := NAMED.search("\n".join(lines)):
        return [named[1]]
    rows = [next(csv.reader([re.sub("[;\t]", ",", line)])) for line in lines]
    if format_name == "Medtronic CareLink" and len(rows) > 1 and len(rows[0]) > 2:
        return rows[1][:2]
    if format_name == "Libre reader" and rows:
        return rows[0][:1]
    if format_name == "LibreView" and rows:
        # The first line names who made the export. A clinic's has the patient in the second.
        return rows[1][:1] if len(rows) > 1 else rows[0][4:5]
    return []


def _preamble(table: Table) -> Iterator[str]:
    """The lines above the header. JSON and the like number their rows from 1, and have none."""
    if not len(table.rows) or table.rows[0] <= 2:
        return iter(())
    lines = table.source.text[:MAX_PREAMBLE_CHARACTERS].split("\n")[: table.rows[0] - 2]
    titles = "_".join(filter(None, table.header[:2]))
    return filter(header_key, takewhile(lambda line: not header_key(line).startswith(titles), lines))
