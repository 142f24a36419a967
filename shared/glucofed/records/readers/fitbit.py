"""Fitbit's account export. Its files look alike inside, so the name that Fitbit gave them tells them apart."""

import re
from dataclasses import dataclass
from pathlib import PurePath

import numpy as np
import pandas as pd

from glucofed.records.channels import Channel
from glucofed.records.options import DateOrder
from glucofed.records.readers.extractor import Extractor
from glucofed.records.readers.format import Format
from glucofed.records.tables.table import Header
from glucofed.records.units import DAY_S, HOUR_S, MINUTE_S
from glucofed.utils.arrays import Floats

QUARTER_HOURS_S = np.arange(-12 * HOUR_S, 14 * HOUR_S + 1, 15 * MINUTE_S)


@dataclass(frozen=True)
class _Measure:
    channel: Channel
    in_utc: bool
    days_per_file: int
    scale: float = 1


MEASURES = {
    "calories": _Measure(Channel.CALORIES, in_utc=False, days_per_file=30),
    "distance": _Measure(Channel.DISTANCE, in_utc=True, days_per_file=30, scale=0.01),
    "steps": _Measure(Channel.STEPS, in_utc=True, days_per_file=30),
    "heart_rate": _Measure(Channel.HEART_RATE, in_utc=True, days_per_file=1),
}


def _is_header(header: Header) -> bool:
    return sorted(header) == ["datetime", "value"]


def _read(file: Extractor) -> None:
    name = PurePath(file.table.source.name).name.lower()
    named = re.match(f"({'|'.join(MEASURES)})(?![a-z_])", name)
    bpm = file.numbers_within("value", r'"bpm": "([\d.]+)"')
    if not (named or np.isfinite(bpm).any()):
        raise file.table.source.unrecognised(
            f"it does not say what its values are. The name of a Fitbit file must begin with {', '.join(MEASURES)}; "
            "for another table, give --column glucose=value."
        )
    measure = MEASURES[named[1] if named and not np.isfinite(bpm).any() else "heart_rate"]
    stamps = file.stamps("datetime", order=DateOrder.MONTH_FIRST)
    if measure.in_utc:
        stamps = stamps.in_utc(_offset_s(name, stamps.either_s[stamps.readable], measure.days_per_file))
    if np.isfinite(bpm).any() or measure.channel is Channel.HEART_RATE:
        file.add(measure.channel, stamps, bpm)
    else:  # A minute's total is known only at its end.
        file.add(measure.channel, stamps.later(MINUTE_S), file.numbers("value", of_doses=False) * measure.scale)


def _offset_s(name: str, utc_s: Floats, days: int) -> float:
    """A file runs from the local midnight in its name, so a full one fits only one offset from UTC."""
    date = re.search(r"20\d\d-(?:0[1-9]|1[0-2])-[0-3]\d", name)
    if date is None or not len(utc_s):
        return np.nan
    start_s = pd.to_datetime(date[0], errors="coerce").value // 10**9
    fits = (utc_s.min() + QUARTER_HOURS_S >= start_s) & (utc_s.max() + QUARTER_HOURS_S < start_s + days * DAY_S)
    return float(QUARTER_HOURS_S[fits][0]) if fits.sum() == 1 else np.nan


FORMAT = Format("Fitbit", _is_header, _read)
