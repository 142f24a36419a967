"""What a timeline holds and how it was read, as `glucofed inspect` gives it."""

from dataclasses import replace
from pathlib import PurePath
from typing import Any

import numpy as np

from glucofed.records.channels import AMOUNTS, Flag
from glucofed.records.daily import daily_totals, date_of, implausibilities
from glucofed.records.notes import Note
from glucofed.records.spacing import interval_s, time_weighted_mean, worn_s
from glucofed.records.timeline import Timeline
from glucofed.records.units import DAY_S, HOUR_S, MINUTE_S


def inspect(timeline: Timeline) -> dict[str, Any]:
    """Describe a patient's records, and how they were read.

    Args:
        timeline: The patient's records, from `read_patient` or `read_cohort`.

    Returns:
        The patient's entry of `glucofed inspect --json`: files, period, wear time, counts, totals, each day's insulin
        and carbs, warnings, and changed rows.
    """
    glucose = timeline.glucose
    start_s, end_s = glucose.time_s[[0, -1]] if len(glucose) else timeline.period_s
    wear_s, days = worn_s(glucose.time_s), daily_totals(timeline)
    return {
        "patient": timeline.patient,
        "synthetic": timeline.synthetic,
        "files": [{"file": each.file, "format": each.format, "units": list(each.units)} for each in timeline.files],
        "formats": sorted({file.format for file in timeline.files}),
        "units": sorted({unit for file in timeline.files for unit in file.units}),
        "start": timeline.to_datetime(start_s).isoformat(),
        "end": timeline.to_datetime(end_s).isoformat(),
        "days": float(end_s - start_s) / DAY_S,
        "wear_days": wear_s / DAY_S,
        "wear_percent": 100 * wear_s / float(end_s - start_s) if len(glucose) > 1 else None,
        "interval_min": round(interval_s(glucose.time_s) / MINUTE_S) if len(glucose) > 1 else None,
        "mean_mg_dl": time_weighted_mean(glucose) if len(glucose) else None,
        "counts": {channel.value: len(series) for channel, series in timeline.channels.items()},
        "totals": _totals(timeline),
        "flagged": {str(flag.name).lower(): len(timeline.flagged_s(flag)) for flag in Flag},
        "daily": [
            {"date": date_of(day), **{name: total if total == total else None for name, total in row.items()}}
            for day, row in zip(days.index, days.round(3).to_dict("records"), strict=True)
        ],
        "warnings": [*(str(note) for note in timeline.notes if note.is_warning), *implausibilities(timeline, days)],
        "notes": [
            {"file": note.file, "action": note.action, "reason": note.reason, "rows": list(note.rows)}
            for note in timeline.notes
        ],
    }


def dose_warnings(timeline: Timeline) -> list[str]:
    """Why insulin or carbs are missing or in doubt."""
    return [_for_pages(note) for note in timeline.notes if note.is_about_doses]


def set_aside(timeline: Timeline) -> list[str]:
    """Which rows are not used for now, and why."""
    return [_for_pages(note) for note in timeline.notes if note.action == "set aside"]


def _for_pages(note: Note) -> str:
    """A file goes by its name without its folders."""
    return str(replace(note, file=PurePath(note.file).name))


def brief_notes(timeline: Timeline) -> list[str]:
    """The warnings, and one line for all the rows that were dropped or repaired."""
    lines = [str(note) for note in timeline.notes if note.is_warning]
    changed = {
        (note.file, row) for note in timeline.notes if note.action in ("dropped", "repaired") for row in note.rows
    }
    if changed:
        rows = "1 row was" if len(changed) == 1 else f"{len(changed):,} rows were"
        lines.append(f"{timeline.patient}: {rows} dropped or repaired. `glucofed inspect` says which, and why.")
    return lines


def _totals(timeline: Timeline) -> dict[str, float]:
    totals = {
        channel.value: float(each.value.sum()) for channel, each in timeline.channels.items() if channel in AMOUNTS
    }
    if len(basal := timeline.recorded_basal):
        totals["basal_u"] = float(basal.value @ np.diff(basal.time_s, append=timeline.period_s[1])) / HOUR_S
    return totals
