"""`make screenshot`: the ward page of a real `site serve`, on generated patients."""

import sys
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np

from glucofed import write_plain_table
from glucofed.features.windows import unbroken_history_min
from glucofed.records.timeline import Series
from glucofed_simulations.local.ward import cohort_until_now, local_ward
from tests.support.browser import chromium, sign_in

# The reading at which each patient is shown, and its age in minutes.
MOMENTS = [(64, 2), (82, 1), (105, 4), (150, 3), (320, 2), (130, 95)]


def stopped_at(timeline, glucose_mg_dl, end_s):
    """Cut where a fall comes nearest to this reading, and moved to end at that time."""
    glucose = timeline.glucose
    is_usable = (unbroken_history_min(timeline) >= 180) & (np.diff(glucose.value, prepend=0) < -2)
    cut_s = int(glucose.time_s[np.where(is_usable, np.abs(glucose.value - glucose_mg_dl), np.inf).argmin()])
    channels = timeline.until(cut_s).channels.items()
    return replace(timeline, channels={key: Series(each.time_s + end_s - cut_s, each.value) for key, each in channels})


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as root:
        cohort = cohort_until_now(len(MOMENTS), days=30, seed=0)
        now_s = max(timeline.period_s[1] for timeline in cohort)
        shown = [stopped_at(each, at, now_s - 60 * age) for each, (at, age) in zip(cohort, MOMENTS, strict=True)]
        write_plain_table(shown, data := Path(root, "patients.csv"))
        with local_ward(Path(root, "site"), "--data", data) as ward, chromium() as browser:
            page = browser.new_page(viewport={"width": 1000, "height": 600})
            sign_in(page, ward)
            page.screenshot(path=sys.argv[1], full_page=True)
