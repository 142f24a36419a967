"""The scheduled basal rate in older CareLink exports, which give it only among their raw values.

Some pumps log each change of rate. Others log only their schedules, and one export may hold both kinds.
"""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np
import pandas as pd

from glucofed.records.channels import PLAUSIBLE_RANGE, Channel, Event
from glucofed.records.readers.extractor import Extractor
from glucofed.records.tables.stamps import Stamps
from glucofed.records.units import DAY_S
from glucofed.utils.arrays import Floats

NUMBER = r"=(\d+(?:[.,]\d+)?)"
# A row that shows which pump is worn. One that lies in a drawer may still be uploaded.
IN_USE = "bolus(?:normal|square)|basalprofilestart|changetempbasal.*|change(?:active)?basalprofile.*"
MAX_LAID_OUT_RATES = 1_000_000


def add_raw_rates(file: Extractor, stamps: Stamps) -> None:
    kind, values = file.find("raw_type"), file.find("raw_values")
    is_start = file.matches(kind, "basalprofilestart")
    rates = file.numbers_within(values, rf"\bRATE{NUMBER}", file.matches(kind, ".*basalprofile(?:start|pre)?"))
    file.add(Channel.BASAL, stamps, rates, is_start)

    pumps, in_use = file.distinct(file.find("raw_device"))[0], file.matches(kind, IN_USE) & stamps.readable
    if not (in_use & ~np.isin(pumps, pumps[is_start])).any():
        return
    in_time = np.flatnonzero(stamps.readable)[np.argsort(stamps.either_s[stamps.readable], kind="stable")]
    # Any row of the pump that is used next shows that the change has been made.
    used_next = pd.Series(pumps[in_time]).where(in_use[in_time]).bfill()
    in_time = in_time[used_next == pumps[in_time]]
    first_rows = in_time[np.diff(pumps[in_time], prepend=-1) != 0]
    edges_s = np.append(stamps.either_s[first_rows], np.nanmax(stamps.either_s) + 1)
    rows = _schedule_rows(file, stamps, rates)
    for pump in np.setdiff1d(pumps[first_rows], pumps[is_start]):
        is_worn = pumps[first_rows] == pump
        scheduled = _laid_out(file, rows[pumps[rows.index] == pump], edges_s[0], edges_s[-1])
        time_s = np.union1d(scheduled.index, edges_s[:-1])
        time_s = time_s[is_worn[np.searchsorted(edges_s, time_s, "right") - 1]]
        held = scheduled.reindex(time_s, method="ffill").dropna()
        file.add_schedule(held.row.to_numpy(int), held.index.to_numpy(), held.rate.to_numpy())
        is_unknown = np.isin(np.arange(len(pumps)), first_rows[is_worn & ~np.isin(edges_s[:-1], held.index)])
        file.add(Event.BASAL_END, stamps, 0, is_unknown)
        is_unknown[first_rows[0]] = False
        # The rate of the pump before must not go on.
        file.add(Channel.BASAL, stamps, 0, is_unknown)
        file.note("warning", "the export lacks the basal schedule of the pump that is worn from here", is_unknown, True)


def _schedule_rows(file: Extractor, stamps: Stamps, rates: Floats) -> pd.DataFrame:
    """By position. A rate's row names its pattern by the id of another row."""
    kind, values = file.find("raw_type"), file.find("raw_values")
    at = np.flatnonzero(file.matches(kind, "(?:change|current)(?:active)?basalprofile.*") & stamps.readable)
    text = file.text(values).iloc[at].set_axis(at)
    names = text.str.extract(r"\bPATTERN_NAME=([^,]*)", expand=False).str.lower()
    ids = pd.Series(file.numbers(file.find("raw_id"), of_doses=False)[at], at).dropna()
    by_id = dict(zip(ids, names[ids.index], strict=True))
    kinds = file.text(kind).iloc[at].set_axis(at).str.lower()
    return pd.DataFrame(
        {
            "row": file.table.rows[at],
            "time_s": stamps.either_s[at],
            "is_selection": kinds.str.contains("active"),
            # How things were until this row, which counts if nothing earlier is known.
            "looks_back": kinds.str.contains("^current|pre$"),
            "pattern": names.fillna(
                text.str.extract(r"\bPATTERN_DATUM=(\d{1,15})", expand=False).astype(float).map(by_id)
            ),
            "second": text.str.extract(r"\bSTART_TIME=(\d{1,8})\b", expand=False).astype(float) // 1000 % DAY_S,
            "rate": np.where(rates[at] <= PLAUSIBLE_RANGE[Channel.BASAL][1], rates[at], np.nan),
            "is_before": kinds.str.endswith("pre"),
        }
    ).sort_values(["time_s", "is_before"], ascending=[True, False], kind="stable")


def _laid_out(file: Extractor, rows: pd.DataFrame, first_s: float, end_s: float) -> pd.DataFrame:
    """One pump's rate and its row, by time."""
    parts, count = [pd.DataFrame({"row": [], "rate": []}, np.zeros(0))], 0
    for (start_s, schedule), (until_s, _) in pairwise([*_changes(rows), (end_s, None)]):
        start_s, until_s = max(start_s, first_s), min(until_s, end_s)
        if schedule is None or start_s >= until_s:
            continue
        days = np.arange(start_s // DAY_S - 1, until_s // DAY_S + 1)
        count += len(days) * len(schedule)
        if count > MAX_LAID_OUT_RATES:
            raise file.error(f"its basal schedules come to more than the limit of {MAX_LAID_OUT_RATES:,} rates.")
        time_s = np.maximum((days[:, None] * DAY_S + schedule.second.to_numpy()).ravel(), start_s)
        parts.append(schedule.iloc[np.tile(np.arange(len(schedule)), len(days))].set_axis(time_s)[time_s < until_s])
    laid_out = pd.concat(parts)[["row", "rate"]]
    return laid_out[~laid_out.index.duplicated(keep="last")]


def _changes(rows: pd.DataFrame) -> Iterator[tuple[float, pd.DataFrame | None]]:
    """The schedule in use from each time on."""
    selections, rates = rows[rows.is_selection], rows.dropna(subset=["pattern", "second", "rate"])
    active = selections.pattern.iloc[0] if len(selections) and selections.looks_back.iloc[0] else "standard"
    moments = [
        own for _, own in pd.concat([rates, selections]).groupby(["time_s", ~rows.is_before, "is_selection", "pattern"])
    ]
    first = {own.pattern.iloc[0]: own for own in reversed(moments) if not own.is_selection.iloc[0]}
    schedules = {pattern: own.sort_values("second") for pattern, own in first.items() if own.looks_back.iloc[0]}
    yield -np.inf, schedules.get(active)
    for own in moments:
        if own.is_selection.iloc[0]:
            active = own.pattern.iloc[0]
        else:
            schedules[own.pattern.iloc[0]] = own.sort_values("second")
        yield own.time_s.iloc[0], schedules.get(active)
