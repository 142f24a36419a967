"""JSON and XML as tables: each object or element is a row, numbered from 1, and each key a column."""

import io
import json
import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from defusedxml import DefusedXmlException, ElementTree

from glucofed.records.notes import are_stray
from glucofed.records.tables.source import Source, UnrecognisedFileError
from glucofed.records.tables.table import IsHeader, Table, check_size, header_key

MAX_XML_DEPTH = 20
MAX_JSON_LISTS = 1000
# Each takes up to 200 bytes of memory, however short it is in the file.
MAX_JSON_CONTAINERS, MAX_JSON_VALUES, MAX_XML_VALUES = 2_000_000, 10_000_000, 5_000_000
MONGO_WRAPPERS = {"$numberLong", "$numberInt", "$numberDouble", "$numberDecimal", "$date", "$oid"}
LARGE_DOUBLE = re.compile(r"1\.[0-9]+[eE]\+?(?:0?9|12)")
BLANK = re.compile(r"\s*")

Fields = dict[str, Any]


def json_tables(source: Source, is_header: IsHeader) -> list[Table]:
    """A list of objects, an object on each line, or an object whose values are such lists."""
    _check_count(source, "{[", MAX_JSON_CONTAINERS, "objects and lists")
    _check_count(source, ",", MAX_JSON_VALUES, "values")
    values = _json_values(source)
    if len(values) == 1 and isinstance(values[0], dict):
        lists = {key: value for key, value in values[0].items() if value and _is_list_of_objects(value)}
        named = (_table(replace(source, name=f"{source.name} [{key}]"), rows) for key, rows in lists.items())
        if len(lists) <= MAX_JSON_LISTS and (known := [table for table in named if is_header(table.header)]):
            return known
    records = [record for value in values for record in (value if isinstance(value, list) else [value])]
    if not records:
        raise UnrecognisedFileError(f"{source.name}: the list of records is empty. Export it again.")
    if not _is_list_of_objects(records):
        return []
    return [table] if is_header((table := _table(source, records)).header) else []


def xml_tables(source: Source, is_header: IsHeader) -> list[Table]:
    """A row for each element of each section under the root: its attributes, its `section` and the root's id."""
    _check_count(source, "<=", MAX_XML_VALUES, "tags and attributes")
    records: list[Fields] = []
    path: list[Any] = []
    try:
        for edge, element in ElementTree.iterparse(
            io.StringIO(source.text.lstrip()), ("start", "end"), forbid_dtd=True
        ):
            if edge == "end":
                path.pop().clear()
                continue
            path.append(element)
            if len(path) > MAX_XML_DEPTH:
                raise source.error(f"the XML nests deeper than the limit of {MAX_XML_DEPTH}.")
            if len(path) == 3:
                root, section, _ = path
                records.append({**element.attrib, "section": section.tag, f"{root.tag}_id": root.get("id")})
                check_size(source, len(records))
    except DefusedXmlException:
        raise source.unrecognised("XML with a DOCTYPE is not read, as entities are never expanded.") from None
    except ElementTree.ParseError as error:
        if re.search("<html", source.text[:1000], re.IGNORECASE):
            return []
        raise source.error(f"the XML is damaged or cut off at line {error.position[0]}. Export it again.") from None
    return [table] if is_header((table := _table(source, records)).header) else []


def _check_count(source: Source, marks: str, limit: int, what: str) -> None:
    """Before any parsing, by the characters of which each such thing needs one."""
    if sum(map(source.text.count, marks)) > limit:
        raise source.error(f"it has more than the limit of {limit:,} {what}. Split it up.")


def _json_values(source: Source) -> list[Any]:
    # Numbers stay as written, so that one parser reads the numbers of every kind of file.
    text = source.text
    unwrap = _unwrapped if '"$' in text else None
    decoder = json.JSONDecoder(parse_float=str, parse_int=str, parse_constant=str, object_hook=unwrap)
    values, position = [], 0
    try:
        while (blank := BLANK.match(text, position)) and blank.end() < len(text):
            value, position = decoder.raw_decode(text, blank.end())
            values.append(value)
            if len(values) > MAX_JSON_CONTAINERS:
                raise source.error(f"it has more than the limit of {MAX_JSON_CONTAINERS:,} records. Split it up.")
    except json.JSONDecodeError as error:
        raise source.error(f"the JSON is damaged or cut off at line {error.lineno}. Export it again.") from None
    except RecursionError:
        raise source.error("the JSON nests deeper than the limit of about 1,000.") from None
    return values


def _unwrapped(fields: Fields) -> Any:
    """A MongoDB dump wraps a value to state its type."""
    if len(fields) != 1 or not fields.keys() <= MONGO_WRAPPERS:
        return fields
    (value,) = fields.values()
    # It writes a large double with an exponent. Elsewhere, such a time has lost digits in a spreadsheet.
    return f"{float(value):.0f}" if isinstance(value, str) and LARGE_DOUBLE.fullmatch(value) else value


def _is_list_of_objects(value: Any) -> bool:
    if not isinstance(value, list):
        return False
    others = len(value) - list(map(type, value)).count(dict)
    return not others or are_stray(others, len(value))


def _table(source: Source, items: Sequence[Any]) -> Table:
    check_size(source, len(items))
    records = [item for item in items if type(item) is dict]
    is_record = np.ones(len(items), bool)
    if len(records) < len(items):
        is_record = np.array([type(item) is dict for item in items])
    written_keys = set[str]().union(*records)
    check_size(source, 1, len(written_keys))
    # Uploaders differ in how they spell one key, as with `eventType` and `eventtype`.
    spellings: dict[str, list[str]] = {}
    for key in sorted(written_keys, reverse=True):
        spellings.setdefault(header_key(key), []).append(key)
    header = sorted(spellings)

    def column(position: int) -> "pd.Series[str]":
        first, *others = spellings[header[position]]
        cells = [record.get(first, "") for record in records]
        for key in others:
            cells = [record.get(key, cell) for record, cell in zip(records, cells, strict=True)]
        texts = [cell if type(cell) is str else _as_text(cell) for cell in cells]
        try:
            return pd.Series(texts, dtype="str")
        except UnicodeError:  # An app cut a note in the middle of an emoji.
            return pd.Series([text.encode(errors="replace").decode() for text in texts], dtype="str")

    rows = np.arange(1, len(items) + 1)
    return Table(source, header, rows[is_record], column, broken_rows=tuple(rows[~is_record].tolist()))


def _as_text(value: Any) -> str:
    try:
        return "" if value is None else json.dumps(value)
    except RecursionError:
        return "?"
