"""The log of the records that merging drops, repairs or warns about."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from glucofed.records.extract import Extract
from glucofed.records.notes import Action, Note
from glucofed.utils.arrays import Mask


class MergeLog:
    """Each record's `source` is the position of its extract."""

    def __init__(self, extracts: Sequence[Extract]) -> None:
        self.extracts = extracts
        self._rows: dict[tuple[str, Action, str, bool], set[int]] = {}
        for note in (note for extract in extracts for note in extract.notes):
            self._rows.setdefault((note.file, note.action, note.reason, note.is_about_doses), set()).update(note.rows)

    @property
    def notes(self) -> tuple[Note, ...]:
        return tuple(
            Note(file, action, reason, tuple(sorted(rows)), is_about_doses)
            for (file, action, reason, is_about_doses), rows in self._rows.items()
        )

    def file(self, source: int) -> str:
        return self.extracts[int(source)].origin.file

    def place(self, record: "pd.Series[float]") -> str:
        return f"{self.file(int(record.source))} (row {int(record.row)})"

    def note(self, action: Action, reason: str, records: pd.DataFrame, is_about_doses: bool = False) -> None:
        sources, rows = records.source.to_numpy(), records.row.to_numpy()
        for source in np.unique(sources):
            key = self.file(source), action, reason, is_about_doses
            self._rows.setdefault(key, set()).update(rows[sources == source].tolist())

    def warn(self, source: int, reason: str, is_about_doses: bool = False, rows: Sequence[int] = ()) -> None:
        self._rows.setdefault((self.file(source), "warning", reason, is_about_doses), set()).update(rows)

    def drop(
        self, records: pd.DataFrame, unwanted: "Mask | pd.Series[bool]", reason: str, is_about_doses: bool = False
    ) -> pd.DataFrame:
        if not unwanted.any():
            return records
        self.note("dropped", reason, records[unwanted], is_about_doses)
        return records[~unwanted]

    def drop_repeats(self, records: pd.DataFrame, what: str) -> pd.DataFrame:
        repeated = records.duplicated(["time_s", "value", "duration_s"])
        return self.drop(records, repeated, f"repeats an identical {what} record")


def by_source(records: pd.DataFrame) -> list[pd.DataFrame]:
    """The records of each file. The file with the most comes first, and wins where files overlap."""
    return sorted((own for _, own in records.groupby("source")), key=len, reverse=True)
