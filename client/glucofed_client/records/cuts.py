"""Whether an export was cut off, by comparing it with its last good reading.

A delimited file does not show where it should end, and many whole ones lack their last newline.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from glucofed.records.channels import PLAUSIBLE_RANGE, Channel
from glucofed.records.extract import Extract
from glucofed.records.readers.open_cell import CUT_OFF, from_open_cell, open_number, without_last_row
from glucofed.records.tables.table import TextEnd
from glucofed.utils.arrays import Ints, Mask

ENDS_EARLIER = "it ends earlier than it did, so it seems cut off. Export it again, or rename it if it is whole"
IDENTITY = ["kind", "wall_s", "utc_s"]
MAX_STEP_MG_DL = 40

# One file's extracts, by patient.
Reading = dict[str, list[Extract]]


class Judgement(NamedTuple):
    reading: Reading
    fault: str | None = None
    # Whether the file will be taken for whole once it has stayed as it is for a while.
    may_settle: bool = False


def judged(new: Reading, good: Reading, fault: str | None, is_settled: bool, latest_wall_s: int) -> Judgement:
    """With a `fault`, the file is known to be cut, and `new` has its whole rows."""
    if fault is None and any(note.reason == CUT_OFF for extract in _extracts(new) for note in extract.notes):
        fault = CUT_OFF
    if not good:
        return Judgement(new, fault)
    new_records, good_records = _records(new), _records(good)
    new_keys, good_keys = _keys(new_records), _keys(good_records)
    has_lost_end = not np.isin(good_keys[_is_last_row(good_records, latest_wall_s)], new_keys).all()
    can_be_cut = _text_end(new) is not None or new_records.empty
    if _is_shortened(new, good) or (has_lost_end and can_be_cut and np.isin(new_keys, good_keys).all()):
        return Judgement(good, fault or ENDS_EARLIER)
    may_settle = fault is None and not is_settled and _has_lost_newline(new, good)
    if may_settle and _may_lack_digits(new):
        new, fault = {patient: list(map(without_last_row, own)) for patient, own in new.items()}, CUT_OFF
    if fault is None and not may_settle:
        return Judgement(new)
    # The next version must be compared with how this file ends when it is known to be whole.
    as_good = {patient: [replace(part, text_end=_text_end(good)) for part in own] for patient, own in new.items()}
    return Judgement(good if fault and has_lost_end else as_good, fault, may_settle)


def _extracts(reading: Reading) -> Iterator[Extract]:
    return (extract for own in reading.values() for extract in own)


def _text_end(reading: Reading) -> TextEnd | None:
    return next((extract.text_end for extract in _extracts(reading)), None)


def _records(reading: Reading) -> pd.DataFrame:
    parts = [extract.records.assign(patient=hash(patient)) for patient, own in reading.items() for extract in own]
    return pd.concat(parts) if parts else pd.DataFrame(columns=[*IDENTITY, "value", "patient", "row"])


def _keys(records: pd.DataFrame) -> Ints:
    return pd.util.hash_pandas_object(records[[*IDENTITY, "value", "patient"]], index=False).to_numpy().view(np.int64)


def _is_last_row(records: pd.DataFrame, latest_wall_s: int) -> Mask:
    """A row from the future does not count, since taking that out mends the file."""
    is_past = ~(records.utc_s.fillna(records.wall_s) > latest_wall_s).to_numpy()
    return is_past & (records.row == records.row[is_past].max()).to_numpy()


def _is_shortened(new: Reading, good: Reading) -> bool:
    """Whether the last cell is the beginning of the number that stood there before."""
    for patient in new.keys() & good.keys():
        for extract in new[patient]:
            number, last = open_number(extract), from_open_cell(extract)
            if number is None or last.empty or not float(number):
                continue
            both = last.merge(_records({patient: good[patient]}), on=IDENTITY, suffixes=("", "_before"))
            before = {f"{value:.10g}" for value in both.value_before / both.value * float(number)}
            if f"{float(number):.10g}" not in before and any(text.startswith(number) for text in before):
                return True
    return False


def _has_lost_newline(new: Reading, good: Reading) -> bool:
    """A file that used to end with a newline and no longer does is likely still being written."""
    end, end_before = _text_end(new), _text_end(good)
    return bool(end and end_before and end.open_cell is not None and end_before.open_cell is None)


def _may_lack_digits(new: Reading) -> bool:
    end = _text_end(new)
    return bool(end and end.open_cell) and not any(map(_ends_with_whole_reading, _extracts(new)))


def _ends_with_whole_reading(extract: Extract) -> bool:
    """In mg/dL, one more digit would be impossible or a leap. In mmol/L, the digit after the point matters too."""
    number = open_number(extract) or ""
    if not (from_open_cell(extract).kind == Channel.GLUCOSE).any():
        return False
    readings = extract.records[extract.records.kind == Channel.GLUCOSE].sort_values("row").value.to_numpy()[-2:]
    if not np.isclose(readings[-1], float(number)):
        return bool(number.partition(".")[2])
    return bool(10 * readings[-1] > PLAUSIBLE_RANGE[Channel.GLUCOSE][1] or np.ptp(readings) <= MAX_STEP_MG_DL)
