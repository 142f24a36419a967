"""The review as a file for a spreadsheet."""

import csv
import io
from datetime import datetime

from glucofed.clinical.triage import Figures
from glucofed.records.tables.table import as_spreadsheet_text
from glucofed.records.units import GlucoseUnit
from glucofed_client.ward.review.listing import Listing, Row


def as_csv(listing: Listing, unit: GlucoseUnit) -> bytes:
    """It begins with a byte order mark, without which Excel would not read it as UTF-8."""
    mean = "mean_mmol_l" if unit is GlucoseUnit.MMOL_L else "mean_mg_dl"
    figures = [mean if name == "mean_mg_dl" else name for name in Figures._fields]
    titles = ["patient", "label", "group", "flagged_twice", *figures, *(f"change_{name}" for name in figures)]
    titles += ["last_reading", "reviewed_by", "reviewed_at", "synthetic"]
    text = io.StringIO()
    writer = csv.writer(text, quoting=csv.QUOTE_NONNUMERIC)
    writer.writerows([titles, *(_cells(row, listing, unit) for row in listing.rows)])
    return text.getvalue().encode("utf-8-sig", "replace")


def _cells(row: Row, listing: Listing, unit: GlucoseUnit) -> list[str | float]:
    def numbers(figures: Figures | None) -> list[str | float]:
        if figures is None:
            return [""] * len(Figures._fields)
        return [round(figure, 2) for figure in figures._replace(mean_mg_dl=figures.mean_mg_dl / unit.in_mg_dl)]

    def local(moment: datetime | None) -> str:
        return f"{moment.astimezone(listing.end.tzinfo):%Y-%m-%d %H:%M}" if moment else ""

    found, mark = row.triage, row.reviewed
    return [
        as_spreadsheet_text(row.patient),
        as_spreadsheet_text(row.label or ""),
        found.group if found else "without_data",
        "yes" if found and found.is_flagged_twice else "no",
        *numbers(found.figures if found else None),
        *numbers(found.change if found else None),
        local(row.last_reading),
        as_spreadsheet_text(mark.who if mark else ""),
        local(mark.time if mark else None),
        "yes" if row.synthetic else "no",
    ]
