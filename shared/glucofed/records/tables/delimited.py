"""CSV and similar files: finds the delimiter, and the header below any title rows."""

import csv
import io
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from glucofed.records.tables.source import Source
from glucofed.records.tables.table import Header, IsHeader, Table, check_size, header_key
from glucofed.utils.arrays import Ints, Mask

DELIMITERS = ",;\t|"
MAX_TITLE_ROWS = 50
MAX_HEADER_CHARACTERS = 100_000
MAX_HEADER_LINES = 20
MAX_SECTIONS = 1000
SECTION_RULE = "-----"
NOT_A_WORD = "[^a-z0-9,;|\t]*"


@dataclass(frozen=True)
class _Section:
    header_index: int
    delimiter: str
    header: Header


def delimited_tables(source: Source, is_header: IsHeader) -> list[Table]:
    """The table under the first row that `is_header` accepts, and one more wherever another header follows."""
    check_size(source, source.text.count("\n"))
    lines = pc.split_pattern(pa.array([source.text], pa.large_string()), "\n").flatten()
    candidates = (_section(lines, index, is_header) for index in range(min(len(lines), MAX_TITLE_ROWS + 1)))
    if (first := next(filter(None, candidates), None)) is None:
        return []
    sections, dividers = _sections(source, lines, first, is_header)
    lines = pc.if_else(dividers, "", lines)
    _refuse_if_cut_off(source, lines[sections[-1].header_index :], sections[-1])
    ends = [section.header_index for section in sections[1:]] + [len(lines)]
    return [_table(source, lines[each.header_index : end], each) for each, end in zip(sections, ends, strict=True)]


def _section(lines: pa.Array, index: int, is_header: IsHeader) -> _Section | None:
    line = lines[index].as_py()
    if line.count('"') % 2:  # A title that is wrapped in its cell runs on into the next lines.
        line = "\n".join(lines[index : index + MAX_HEADER_LINES].to_pylist())
    if len(line) <= MAX_HEADER_CHARACTERS:
        for delimiter in sorted(filter(line.count, DELIMITERS), key=line.count, reverse=True):
            titles = next(csv.reader(io.StringIO(line), delimiter=delimiter, skipinitialspace=True))
            if is_header(header := [header_key(title) for title in titles]):
                return _Section(index, delimiter, header)
    return None


def _sections(source: Source, lines: pa.Array, first: _Section, is_header: IsHeader) -> tuple[list[_Section], Mask]:
    """Split and concatenated exports repeat their header. The mask marks those repeats and any divider lines."""
    first_title = first.header[0][:100].replace("_", NOT_A_WORD) or SECTION_RULE
    start = f'^[ "]*{SECTION_RULE}|^{NOT_A_WORD}{first_title}{NOT_A_WORD}[{first.delimiter}]'
    suspects = np.flatnonzero(pc.match_substring_regex(lines, start, ignore_case=True))
    if len(suspects) > MAX_SECTIONS:
        raise source.error(f"the header is repeated more than the limit of {MAX_SECTIONS:,} times. Split the file up.")
    sections, dividers = [first], np.zeros(len(lines), bool)
    for index in suspects[suspects > first.header_index].tolist():
        section = _section(lines, index, is_header)
        if section and section.header != sections[-1].header:
            sections.append(section)
        else:
            dividers[index] = bool(section) or SECTION_RULE in lines[index].as_py()
    return sections, dividers


def _refuse_if_cut_off(source: Source, lines: pa.Array, section: _Section) -> None:
    """A last line without its newline is whole only if it is as wide as one of the rows before it."""
    *earlier, last = (line.count(section.delimiter) + 1 for line in lines[-20:].to_pylist() if line.strip())
    if earlier and lines[-1].as_py().strip() and last < min(len(section.header), *earlier):
        raise source.error("the last row stops short, so the file was cut off. Export it again.")


def _table(source: Source, lines: pa.Array, section: _Section) -> Table:
    widths = np.asarray(pc.count_substring(lines, section.delimiter)) + 1
    check_size(source, len(lines), int(widths.max()))
    quoted = pc.any(pc.match_substring(lines, '"')).as_py()
    filled, column = _quoted_cells(source, lines, section, widths) if quoted else _bare_cells(lines, section, widths)
    rows = np.arange(len(filled)) + section.header_index + 1
    for position in range(len(section.header), widths.max()):
        if (overflowing := column(position).str.strip() != "").any():
            raise source.error(
                f"row {rows[overflowing][0]} has more cells than the header. Quote any cell that holds the delimiter."
            )
    kept = filled & (rows > rows[0])
    return Table(source, section.header, rows[kept], lambda at: column(at)[kept], section.delimiter != ",")


# Which rows hold anything, and a way to get each column.
Cells = tuple[Mask, Callable[[int], "pd.Series[str]"]]


def _bare_cells(lines: pa.Array, section: _Section, widths: Ints) -> Cells:
    """Without quotation marks every delimiter separates two cells, and splitting is much faster than parsing."""
    cells, starts = pc.split_pattern(lines, section.delimiter).flatten(), np.cumsum(widths) - widths

    def column(position: int) -> "pd.Series[str]":
        taken = cells.take(pa.array(starts + position, mask=position >= widths))
        return pd.Series(taken.fill_null(""), dtype="str")

    return np.asarray(pc.binary_length(pc.utf8_trim(lines, f" {section.delimiter}"))) > 0, column


def _quoted_cells(source: Source, lines: pa.Array, section: _Section, widths: Ints) -> Cells:
    try:
        cells = pd.read_csv(
            io.StringIO("\n".join(lines.to_pylist())),
            sep=section.delimiter,
            header=None,
            names=range(max(widths.max(), len(section.header))),
            dtype="str",
            na_filter=False,
            skip_blank_lines=False,
            skipinitialspace=True,
        ).fillna("")
    except pd.errors.ParserError:
        raise source.error("a quotation mark is never closed, or the file was cut off. Export it again.") from None
    return (cells != "").any(axis="columns").to_numpy(), lambda position: cells[position]
