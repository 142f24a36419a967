"""Numbers as spreadsheets in any country write them."""

import numpy as np
import pandas as pd

from glucofed.arrays import Floats

NUMBER = r"[+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d{1,2})?"
GROUPED = {mark: rf"[+-]?[1-9]\d{{0,2}}(?:[{mark}]\d{{3}})+(?:[{other}]\d+)?" for mark, other in (",.", ".,")}
SPACED_THOUSANDS = "(\\d)[ '\u00a0\u202f\u2019](\\d{3})"


def parse_numbers(cells: "pd.Series[str]", commas_are_decimal: bool) -> Floats:
    """NaN where a cell is no number. `commas_are_decimal` settles a column in which all look like 1,250."""
    codes, distinct = pd.factorize(cells)
    text = pd.Series(distinct, dtype="str").str.replace(SPACED_THOUSANDS, r"\1\2", regex=True)
    text = text.str.replace("\u2212", "-").str.removeprefix("'")
    with_comma = text[text.str.fullmatch(r"[+-]?[\d.]*,[\d.,]+(?:[eE][+-]?\d+)?")]
    if not with_comma.empty:
        could_be_thousands = with_comma.str.fullmatch(GROUPED[","]).all()
        if could_be_thousands and (not commas_are_decimal or text.str.contains(".", regex=False).any()):
            text = text.mask(text.str.fullmatch(GROUPED[","]), text.str.replace(",", ""))
        else:
            grouped = text.str.fullmatch(GROUPED["."]) & text.str.contains(",")
            text = text.mask(grouped, text.str.replace(".", "")).str.replace(",", ".")
    return text.where(text.str.fullmatch(NUMBER)).astype(np.float64).to_numpy()[codes]
