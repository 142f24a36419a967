"""Numbers as spreadsheets in any country write them."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from glucofed.utils.arrays import Floats

NUMBER = r"^[+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d{1,2})?$"
GROUPED = {mark: rf"[+-]?[1-9]\d{{0,2}}(?:[{mark}]\d{{3}})+(?:[{other}]\d+)?" for mark, other in (",.", ".,")}
# As Chinese and Japanese keyboards type digits and their marks.
FROM_FULL_WIDTH = {code + 0xFEE0: code for code in b"0123456789.,+-"}
SPACED_THOUSANDS = "(\\d)[ '\u2019](\\d{3})"


def parse_numbers(cells: "pd.Series[str]", commas_are_decimal: bool, unit: str | None = None) -> Floats:
    """NaN where a cell is no number. `commas_are_decimal` settles a column in which all look like 1,250.

    `unit` is the pattern of a unit that may be typed after a number.
    """
    codes, distinct = pd.factorize(cells)
    values = plain_numbers(distinct, NUMBER)
    if (np.isnan(values) & (distinct != "")).any():
        text = pd.Series(distinct, dtype="str").str.translate(FROM_FULL_WIDTH)
        if unit:
            text = text.str.replace(rf"(?i)(\d) ?(?:{unit})\.?$", r"\1", regex=True)
        values = plain_numbers(_made_plain(text, commas_are_decimal), NUMBER)
    return values[codes]


def plain_numbers(cells: "pd.Series[str] | pd.Index[str]", pattern: str) -> Floats:
    """The cells that fit a pattern for numbers with a decimal point, and NaN for the others."""
    text = pa.array(cells, pa.large_string())
    return np.asarray(pc.if_else(pc.match_substring_regex(text, pattern), text, "nan").cast(pa.float64()))


def _made_plain(text: "pd.Series[str]", commas_are_decimal: bool) -> "pd.Series[str]":
    text = text.str.replace(SPACED_THOUSANDS, r"\1\2", regex=True).str.replace("\u2212", "-").str.removeprefix("'")
    with_comma = text[text.str.fullmatch(r"[+-]?[\d.]*,[\d.,]+(?:[eE][+-]?\d+)?")]
    if with_comma.empty:
        return text
    could_be_thousands = with_comma.str.fullmatch(GROUPED[","]).all()
    if could_be_thousands and (not commas_are_decimal or text.str.contains(".", regex=False).any()):
        return text.mask(text.str.fullmatch(GROUPED[","]), text.str.replace(",", ""))
    grouped = text.str.fullmatch(GROUPED["."]) & text.str.contains(",")
    return text.mask(grouped, text.str.replace(".", "")).str.replace(",", ".")
