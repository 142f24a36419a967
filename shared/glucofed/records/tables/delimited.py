"""CSV and similar files: finds the delimiter, and the header below any title rows."""

import csv
import io
import re
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from glucofed.records.notes import are_stray
from glucofed.records.tables.source import CutRowError, Source
from glucofed.records.tables.table import (
    MAX_COLUMNS,
    Header,
    IsHeader,
    Table,
    TextEnd,
    check_size,
    header_key,
    size_excess,
)
from glucofed.utils.arrays import Ints, Mask

DELIMITERS = ",;\t|"
MAX_TITLE_ROWS = 50
MAX_HEADER_CHARACTERS = 100_000
MAX_HEADER_LINES = 20
MAX_SECTIONS = 1000
SECTION_RULE = "-----"
# What a blank line may hold once a spreadsheet has saved it.
BLANKS = f' "{DELIMITERS}'
WORDS_ALONE = r"^\D*\pL(?:\D|\d\d?\D)*\d?\d?$"
NOT_A_WORD = "[^a-z0-9,;|\t]*"
# A format without titles is recognised by its first row, which begins with such a time.
TIME_AS_KEY = re.compile(r"\d{4}_\d\d_\d\d[t_]\d\d_\d\d.*")


@dataclass(frozen=True)
class _Section:
    header_index: int
    delimiter: str
    header: Header
    is_known: bool = True


def delimited_tables(source: Source, is_header: IsHeader) -> list[Table]:
    """The table under the first row that `is_header` accepts, and one more wherever other titles follow.

    A later table's header may be one that `is_header` does not accept. Such a table has its rows, but no cells.
    """
    check_size(source, source.text.count("\n"))
    lines = pc.split_pattern(pa.array([source.text], pa.large_string()), "\n").flatten()
    candidates = (_section(lines, index, is_header) for index in range(min(len(lines), MAX_TITLE_ROWS + 1)))
    if (first := next(filter(None, candidates), None)) is None:
        for delimiter in DELIMITERS:
            widest = pc.max(pc.count_substring(lines[: MAX_TITLE_ROWS + 1], delimiter)).as_py() + 1
            if cause := size_excess(1, widest):
                raise source.unrecognised(cause)
        return []
    sections, dividers = _sections(source, lines, first, is_header)
    lines = pc.if_else(dividers, "", lines) if dividers.any() else lines
    _refuse_if_cut_off(source, lines[sections[-1].header_index :], sections[-1])
    ends = [section.header_index for section in sections[1:]] + [len(lines)]
    tables = [_table(source, lines[each.header_index : end], each) for each, end in zip(sections, ends, strict=True)]
    last_line = lines[-1].as_py()
    open_cell = last_line.rpartition(sections[-1].delimiter)[2].strip() if last_line.strip() else None
    text_end = TextEnd(open_cell, int(tables[-1].rows.max(initial=0)))
    return [replace(table, text_end=text_end) for table in tables]


def _section(lines: pa.Array, index: int, is_header: IsHeader) -> _Section | None:
    line = lines[index].as_py()
    if line.count('"') % 2:  # A title that is wrapped in its cell runs on into the next lines.
        line = "\n".join(lines[index : index + MAX_HEADER_LINES].to_pylist())
    if len(line) <= MAX_HEADER_CHARACTERS:
        for delimiter in sorted(filter(line.count, DELIMITERS), key=line.count, reverse=True):
            titles = next(csv.reader(io.StringIO(line), delimiter=delimiter, skipinitialspace=True))
            # One title past the limit is enough for the table to be refused.
            if is_header(header := [header_key(title) for title in titles[: MAX_COLUMNS + 1]]):
                return _Section(index, delimiter, header)
    return None


def _sections(source: Source, lines: pa.Array, first: _Section, is_header: IsHeader) -> tuple[list[_Section], Mask]:
    """Split and concatenated exports repeat their header. The mask marks those repeats and any divider lines."""
    first_title = first.header[0][:100].replace("_", NOT_A_WORD) or SECTION_RULE
    start = f'^[ "]*{SECTION_RULE}|^{NOT_A_WORD}{first_title}{NOT_A_WORD}[{first.delimiter}]'
    suspects = np.flatnonzero(pc.match_substring_regex(lines, start, ignore_case=True))
    if len(suspects) > MAX_SECTIONS:
        raise source.error(f"the header is repeated more than the limit of {MAX_SECTIONS:,} times. Split the file up.")
    set_apart = _words_after_blank_lines(lines, first.header_index)
    suspects = np.union1d(suspects, set_apart)
    # A cell with line breaks may hold a blank line. Counting takes a pass over the file, so it waits until needed.
    is_in_a_cell = cache(lambda: np.cumsum(_counts(lines, '"')) % 2 == 1)
    sections, dividers = [first], np.zeros(len(lines), bool)
    for index in suspects[suspects > first.header_index].tolist():
        section, above = _section(lines, index, is_header), sections[-1]
        is_rule = SECTION_RULE in lines[index].as_py()
        # Words on the last line may be titles that are cut off.
        if not section and not is_rule and index in set_apart and index < len(lines) - 1:
            section = _unknown_section(lines, index, above)
            section = None if section and is_in_a_cell()[index - 1] else section
        if section and above.header_index < index - 1 and index - 1 in set_apart:
            dividers[index - 1] |= not re.search(r"\d", lines[index - 1].as_py())  # The table's caption.
        if section and section.header != above.header:
            sections.append(section)
        else:
            dividers[index] = bool(section) or is_rule
    return sections, dividers


def _words_after_blank_lines(lines: pa.Array, header_index: int) -> Ints:
    """Some exports put several tables in one file. Each begins after a blank line, with its titles or a caption."""

    def with_words_alone(indexes: Ints) -> Ints:
        indexes = indexes[(indexes > header_index) & (indexes < len(lines))]
        return indexes[_matches(lines.take(indexes), WORDS_ALONE)][:MAX_SECTIONS]

    after_blank = with_words_alone(np.flatnonzero(_are_blank(lines)) + 1)
    return np.union1d(after_blank, with_words_alone(after_blank + 1))[:MAX_SECTIONS]


def _are_blank(lines: pa.Array) -> Mask:
    return _matches(lines, f"^[{BLANKS}]*$")


def _unknown_section(lines: pa.Array, index: int, above: _Section) -> _Section | None:
    """Titles that no reader knows. Their rows must not be taken for those of the table above."""
    section = _section(lines, index, _are_titles)
    # A row of units follows its header, with at most a blank line between them.
    if section is None or (index <= above.header_index + 2 and len(section.header) == len(above.header)):
        return None
    return replace(section, is_known=False)


def _are_titles(keys: Header) -> bool:
    """Two or more words side by side. A row has a number, a time or gaps."""
    line = ",".join(keys).strip(",")
    return "," in line and not re.search(r",,|(?:^|,)\d|\d_\d", line)


def _refuse_if_cut_off(source: Source, lines: pa.Array, section: _Section) -> None:
    """A last line without its newline is whole only if it is as wide as one of the rows before it."""
    if not lines[-1].as_py().strip():
        return
    *earlier, last = (line.count(section.delimiter) + 1 for line in lines[-20:].to_pylist() if line.strip())
    if earlier and last < min(len(section.header), *earlier):
        raise CutRowError(f"{source.name}: the last row stops short, so the file was cut off. Export it again.")


def _table(source: Source, lines: pa.Array, section: _Section) -> Table:
    if not section.is_known:
        rows = np.flatnonzero(~_are_blank(lines))[1:] + section.header_index + 1
        return Table(source, section.header, rows, lambda _: pd.Series([""] * len(rows), dtype="str"))
    lines = _without_stray_quotes(lines, section)
    cells = _cells(source, lines, section)
    filled = (cells != "").any(axis="columns").to_numpy()
    rows = np.arange(len(cells)) + section.header_index + 1
    is_data = (rows > rows[0]) | bool(TIME_AS_KEY.fullmatch(section.header[0]))
    broken = np.zeros(len(rows), bool)
    untitled = cells.columns[len(section.header) :]
    if len(untitled) and not _is_padded(lines, section):
        for position in untitled:
            broken |= (cells[position].str.strip() != "").to_numpy()
    if broken.any() and not are_stray(broken.sum(), (filled & is_data).sum()):
        raise source.error(
            f"row {rows[broken][0]} has more cells than the header. Quote any cell that holds the delimiter."
        )
    kept = filled & is_data & ~broken
    are_decimal = section.delimiter != ","
    return Table(source, section.header, rows[kept], lambda at: cells[at][kept], are_decimal, (*rows[broken].tolist(),))


def _is_padded(lines: pa.Array, section: _Section) -> bool:
    """t:connect quotes each cell, so none has split, and ends each row with cells that have no title."""
    return bool(_matches(lines[1:], f'^$|^".*"[{section.delimiter}]$').all())


def _matches(lines: pa.Array, pattern: str) -> Mask:
    return np.asarray(pc.match_substring_regex(lines, pattern), bool)


def _counts(lines: pa.Array, character: str) -> Ints:
    return np.asarray(pc.count_substring(lines, character))


def _without_stray_quotes(lines: pa.Array, section: _Section) -> pa.Array:
    """An unclosed quotation mark would swallow the rows after it. A cell with a line break spans no whole row."""
    is_odd = _counts(lines, '"') % 2 == 1
    if not is_odd[1:].any():
        return lines
    is_whole = _counts(lines, section.delimiter) + 1 >= len(section.header)
    has_time = _matches(lines, r"\d:\d\d|\d{10}")
    is_row = is_whole & has_time
    stray = is_odd & is_row & np.append(is_row[1:], False)
    # The second line of a cell with a line break can look like a row. Its first line is then odd too.
    stray[1:] &= ~(is_odd & ~is_row)[:-1]
    if not are_stray(stray.sum(), len(lines) - 2):
        return lines
    return pc.if_else(stray, pc.replace_substring(lines, '"', ""), lines)


def _cells(source: Source, lines: pa.Array, section: _Section) -> pd.DataFrame:
    width = int(_counts(lines, section.delimiter).max()) + 1
    check_size(source, len(lines), width)
    try:
        return pd.read_csv(
            io.StringIO("\n".join(lines.to_pylist())),
            sep=section.delimiter,
            header=None,
            names=range(max(width, len(section.header))),
            dtype="str",
            na_filter=False,
            skip_blank_lines=False,
            skipinitialspace=True,
        ).fillna("")
    except pd.errors.ParserError:
        raise source.error("a quotation mark is never closed, or the file was cut off. Export it again.") from None
