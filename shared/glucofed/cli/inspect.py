"""`glucofed inspect`."""

import json
from collections.abc import Iterator, Sequence
from itertools import groupby
from statistics import median
from typing import Annotated, Any

import typer

from glucofed.cli.options import IsCohort, Json, Paths, Patient, with_read_options
from glucofed.records.options import ReadOptions

SHOWN_ROW_RANGES = 6
SHOWN_DAYS = 31
LABELS = {
    "glucose_mg_dl": ("Sensor readings", ""),
    "fingerstick_mg_dl": ("Finger sticks", ""),
    "bolus_u": ("Boluses", "U"),
    "basal_u_per_h": ("Basal rates", "U"),
    "long_insulin_u": ("Long-acting doses", "U"),
    "carbs_g": ("Meals", "g"),
    "glycaemic_load_g": ("Glycaemic load", "g"),
    "ketone_mmol_l": ("Ketones", ""),
    "weight_kg": ("Weights", ""),
    "heart_rate_bpm": ("Heart rates", ""),
    "steps": ("Step counts", "steps"),
    "calories_kcal": ("Calorie counts", "kcal"),
    "distance_m": ("Distances", "m"),
}


@with_read_options()
def inspect(
    paths: Paths,
    cohort: IsCohort = False,
    as_json: Json = False,
    patient: Patient = None,
    *,
    options: ReadOptions,
    all_days: Annotated[bool, typer.Option("--all-days", help="List the insulin and carbs of every day.")] = False,
) -> None:
    """Show what files hold, and how they were read."""
    import glucofed
    from glucofed.cli.patients import read
    from glucofed.records.overlap import copies
    from glucofed.utils.progress import warn_of_left_out
    from glucofed.utils.terminal import printable, warn

    found = read(paths, cohort, patient, options)
    reports = [glucofed.inspect(timeline) for timeline in found.timelines.values()]
    overlapping = copies(found.timelines)
    if as_json:
        print(json.dumps({"patients": reports, "left_out": found.left_out, "copies": overlapping}))
    else:
        shown_days = None if all_days else SHOWN_DAYS if len(reports) == 1 else 0
        texts = ([*_summary(report), *_days(report, shown_days), *_files(report)] for report in reports)
        print("\n\n".join("\n".join(map(printable, lines)) for lines in texts))
    warn_of_left_out(found.left_out, warn)
    for name, reason in overlapping.items():
        warn(f"A run would leave out {name}: {reason}")


def _summary(report: dict[str, Any]) -> Iterator[str]:
    from glucofed.clinical.glycaemia import show_wear

    def line(label: str, text: str) -> str:
        return f"  {label:<19}{text}"

    start, end = (report[edge].replace("T", " ") for edge in ("start", "end"))
    yield f"Patient {report['patient']}" + " (synthetic)" * report["synthetic"]
    yield line("Format", ", ".join(report["formats"]))
    yield line("Period", f"{start} to {end} ({report['days']:,.1f} days)")
    if report["units"]:
        yield line("Units", ", ".join(report["units"]))
    if report["wear_percent"] is not None:
        wear = f"{show_wear(report['wear_percent'])} ({report['wear_days']:,.1f} days)"
        yield line("Wear time", f"{wear}, a reading every {report['interval_min']} min")
    for channel, count in ({"glucose_mg_dl": 0} | report["counts"]).items():
        yield line(LABELS[channel][0], f"{count:<10,}{_detail(report, channel)}".rstrip())
    if whole := [day for day in report["daily"] if day["is_whole"] and day["insulin_u"]]:
        insulin, share, carbs = (median(day[key] for day in whole) for key in ("insulin_u", "basal_percent", "carbs_g"))
        yield line("Median day", f"{insulin:.1f} U of insulin, {share:.0f}% of it basal, and {carbs:.0f} g of carbs")
    if report["warnings"]:
        yield ""
        yield from (f"  Warning: {warning}" for warning in report["warnings"])


def _detail(report: dict[str, Any], channel: str) -> str:
    if channel == "glucose_mg_dl":
        if report["mean_mg_dl"] is None:
            return "so nothing can be forecast"
        flagged = (f", {count:,} flagged {flag}" for flag in ("low", "high") if (count := report["flagged"][flag]))
        return f"mean {report['mean_mg_dl']:.2f} mg/dL{''.join(flagged)}"
    total = report["totals"].get(channel.removesuffix("_per_h"))
    return "" if total is None else f"{total:,.1f} {LABELS[channel][1]} in all"


def _days(report: dict[str, Any], most: int | None) -> Iterator[str]:
    if not (days := report["daily"]) or most == 0:
        return
    yield ""
    yield f"  {'Day':<12}{'Insulin, U':>12}{'Basal share':>14}{'Carbs, g':>11}"
    if most and len(days) > most:
        yield f"  ({len(days) - most:,} earlier days: --all-days lists them)"
    for day in days[-most if most else 0 :]:
        share = "-" if day["basal_percent"] is None else f"{day['basal_percent']:.0f}%"
        part = "" if day["is_whole"] else "   part of the day"
        yield f"  {day['date']:<12}{day['insulin_u']:>12.1f}{share:>14}{day['carbs_g']:>11.0f}{part}"


def _files(report: dict[str, Any]) -> Iterator[str]:
    yield ""
    for file in report["files"]:
        yield f"  {file['file']} ({', '.join([file['format'], *file['units']])})"
        for note in report["notes"]:
            if note["file"] == file["file"] and note["action"] != "warning":
                yield f"    {note['action']:<9}{len(note['rows']):>7,}  {note['reason']} ({_rows(note['rows'])})"


def _rows(rows: Sequence[int]) -> str:
    runs = ([row for _, row in run] for _, run in groupby(enumerate(rows), lambda pair: pair[1] - pair[0]))
    ranges = [f"{run[0]}-{run[-1]}" if len(run) > 1 else str(run[0]) for run in runs]
    more = ", ...; --json has all" if len(ranges) > SHOWN_ROW_RANGES else ""
    return f"row{'s' * (len(rows) > 1)} {', '.join(ranges[:SHOWN_ROW_RANGES])}{more}"
