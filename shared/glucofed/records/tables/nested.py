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

from glucofed.records.tables.source import Source
from glucofed.records.tables.table import Table, check_size, header_key

MAX_XML_DEPTH = 20
MAX_JSON_LISTS = 1000
BLANK = re.compile(r"\s*")

Fields = dict[str, Any]


def json_tables(source: Source) -> list[Table]:
    """A list of objects, an object on each line, or an object whose values are such lists."""
    values = _json_values(source)
    if len(values) == 1 and isinstance(values[0], dict):
        lists = {key: value for key, value in values[0].items() if value and _is_list_of_objects(value)}
        if 0 < len(lists) <= MAX_JSON_LISTS:
            return [_table(replace(source, name=f"{source.name} [{key}]"), rows) for key, rows in lists.items()]
    records = [record for value in values for record in (value if isinstance(value, list) else [value])]
    if not records:
        raise source.unrecognised("the list of records is empty. Export it again.")
    return [_table(source, records)] if _is_list_of_objects(records) else []


def xml_tables(source: Source) -> list[Table]:
    """A row for each element of each section under the root: its attributes, its `section` and the root's id."""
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
    return [_table(source, records)]


def _json_values(source: Source) -> list[Any]:
    # Numbers stay as written, so that one parser reads the numbers of every kind of file.
    decoder, text = json.JSONDecoder(parse_float=str, parse_int=str, parse_constant=str), source.text
    values, position = [], 0
    try:
        while (blank := BLANK.match(text, position)) and blank.end() < len(text):
            value, position = decoder.raw_decode(text, blank.end())
            values.append(value)
    except json.JSONDecodeError as error:
        raise source.error(f"the JSON is damaged or cut off at line {error.lineno}. Export it again.") from None
    except RecursionError:
        raise source.error("the JSON nests deeper than the limit of about 1,000.") from None
    return values


def _is_list_of_objects(value: Any) -> bool:
    return isinstance(value, list) and all(isinstance(item, dict) for item in value)


def _table(source: Source, records: Sequence[Fields]) -> Table:
    keys = {header_key(key): key for key in sorted(set[str]().union(*records))}
    check_size(source, len(records))
    check_size(source, 1, len(keys))

    def column(position: int) -> "pd.Series[str]":
        key = list(keys.values())[position]
        cells = [record.get(key, "") for record in records]
        try:
            return pd.Series([cell if type(cell) is str else _as_text(cell) for cell in cells], dtype="str")
        except (UnicodeError, RecursionError):
            raise source.error(f"a value under '{header_key(key)}' is damaged. Export the file again.") from None

    return Table(source, list(keys), np.arange(1, len(records) + 1), column)


def _as_text(value: Any) -> str:
    return "" if value is None else json.dumps(value)
