"""Stretches of time in which a basal rate holds, and how they are laid over one another."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from glucofed.records.timeline import Series
from glucofed.utils.arrays import Floats, Ints, Mask

# Pumps round a rate's start and duration separately, which leaves a second or two between consecutive rates.
SEAM_S = 5
NEVER_S = 2**62


@dataclass(frozen=True)
class Spans:
    """In time order, and without overlap."""

    start_s: Ints
    end_s: Ints
    value: Floats

    @classmethod
    def of(cls, records: pd.DataFrame, seam_s: int = SEAM_S) -> Self:
        """Of records in time order. Each ends the one before, so a rate that is reissued is not delivered twice."""
        start_s = records.time_s.to_numpy(np.int64)
        next_s, end_s = np.append(start_s[1:], NEVER_S)[: len(start_s)], start_s + records.duration_s.to_numpy().round()
        end_s = np.where((end_s > start_s) & (end_s + seam_s >= next_s), next_s, end_s).astype(np.int64)
        return cls(start_s, end_s, records.value.to_numpy(np.float64)).select(end_s > start_s)

    def select(self, which: Mask) -> Self:
        return type(self)(self.start_s[which], self.end_s[which], self.value[which])

    def at(self, time_s: Ints) -> Floats:
        """NaN outside the spans."""
        count = np.searchsorted(self.start_s, time_s, side="right")
        return np.where(time_s < np.append(-NEVER_S, self.end_s)[count], np.append(np.nan, self.value)[count], np.nan)


def rate_at(rates: Series, time_s: Ints) -> Floats:
    return np.append(np.nan, rates.value)[rates.count_until(time_s)]


def overlaid(rates: Series, spans: Spans, is_factor: bool = False) -> Series:
    """The rates with those of the spans in their place, or multiplied by them. NaN stands for a rate not known."""
    if not len(spans.start_s):
        return rates
    time_s = np.unique(np.concatenate([rates.time_s, spans.start_s, spans.end_s]))
    below, above = rate_at(rates, time_s), spans.at(time_s)
    return Series(time_s, np.where(np.isnan(above), below, above * below if is_factor else above))
