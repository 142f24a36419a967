"""The consensus figures, by hand and against a calculation that shares no code with glucofed."""

import csv
from datetime import datetime

import numpy as np
import pandas as pd
import pytest

from glucofed import read_patient
from glucofed.clinical.glycaemia import glycaemia
from tests.support.paths import COHORTS, needs_public_data
from tests.support.records import readings

SHARES = [f"time_{name}_percent" for name in ("very_low", "low", "in_range", "high", "very_high")]
UOM = COHORTS / "t1d-uom"


def every_5_minutes(values):
    return glycaemia(readings(5 * np.arange(len(values)), values))


@pytest.mark.parametrize(("mean", "hba1c", "gmi"), [(132.60, 6.25, 6.48), (186.77, 8.13, 7.78)])
def test_hba1c_and_gmi_follow_from_the_mean(mean, hba1c, gmi):
    found = every_5_minutes([mean - 20, mean + 20] * 10)
    assert (round(found.hba1c_percent, 2), round(found.gmi_percent, 2)) == (hba1c, gmi)
    assert found.cv_percent == pytest.approx(2000 / mean)


@pytest.mark.parametrize(
    "edges", [[53, 54, 69, 70, 180, 181, 250, 251], 18.016 * np.array([2.9, 3.0, 3.8, 3.9, 10.0, 10.1, 13.9, 14.0])]
)
def test_each_edge_falls_in_its_range_in_either_unit(edges):
    ranges = [[getattr(every_5_minutes([value]), name) for name in SHARES].index(100) for value in edges]
    assert ranges == [0, 1, 1, 2, 2, 3, 3, 4]


def test_the_risk_index_and_the_targets():
    found = every_5_minutes([50] * 1 + [60] * 2 + [100] * 72 + [200] * 21 + [300] * 4)
    assert found.gri == pytest.approx(3.0 + 2 * 2.4 + 21 * 0.8 + 4 * 1.6)
    missed = {name for name, met in found.targets_met.items() if not met}
    assert missed == {"time_very_low_percent", "time_above_range_percent", "cv_percent"}
    assert every_5_minutes([45] * 10).gri == 100


def test_extra_readings_do_not_skew_the_figures():
    regular = np.arange(0, 2880, 15)
    scanned = np.union1d(regular, np.arange(600, 900))
    plain, extra = (glycaemia(readings(at, np.where((at >= 595) & (at < 905), 280, 100))) for at in (regular, scanned))
    assert extra.readings > 2 * plain.readings
    assert extra.mean_mg_dl == pytest.approx(plain.mean_mg_dl, abs=0.1)
    assert extra.time_in_range_percent == pytest.approx(plain.time_in_range_percent, abs=0.1)
    assert extra.profile[48].percentiles_mg_dl == plain.profile[48].percentiles_mg_dl


def test_a_gap_counts_for_no_range_and_against_wear():
    minutes = np.concatenate([np.arange(0, 600, 5), np.arange(1800, 2400, 5)])
    found = glycaemia(readings(minutes, np.where(minutes == 595, 300, 100)))
    assert found.time_very_high_percent == pytest.approx(100 / 240)
    assert found.wear_percent == pytest.approx(100 * 1190 / 2395)
    assert found.profile[80].percentiles_mg_dl is None


@pytest.mark.parametrize(
    ("days", "worn_hours", "is_thin"), [(14, 24, False), (13, 24, True), (20, 18, False), (20, 16, True)]
)
def test_under_14_days_or_70_percent_wear_is_thin(days, worn_hours, is_thin):
    minutes = np.arange(0, days * 1440, 5)
    assert bool(glycaemia(readings(minutes[minutes % 1440 < 60 * worn_hours])).thin_data) == is_thin


def test_events_are_counted_at_each_limit():
    values = np.full(288, 100)
    values[12:18], values[14:17], values[100:102], values[200:224], values[205:210] = 60, 50, 60, 200, 300
    events = {name: (each.count, each.at_night, each.mean_min) for name, each in every_5_minutes(values).events.items()}
    assert events == {"very_low": (1, 1, 15), "low": (1, 1, 30), "high": (1, 0, 120), "very_high": (1, 0, 25)}


def test_the_profile_lays_the_days_over_each_other():
    minutes = np.arange(0, 21 * 1440, 5)
    profile = glycaemia(readings(minutes, 100 + minutes // 1440 + 50 * (minutes % 1440 >= 720))).profile
    assert profile[24].percentiles_mg_dl == [101, 105, 110, 115, 119]
    assert profile[72].percentiles_mg_dl == [151, 155, 160, 165, 169]


@needs_public_data
@pytest.mark.parametrize("file", sorted(UOM.rglob("UoMGlucose*")), ids=lambda file: file.stem)
def test_t1d_uom_matches_a_minute_by_minute_count_in_mmol(file):
    rows = list(csv.reader(file.read_text("utf-8-sig").splitlines()))[1:]
    read = pd.Series(
        [float(row[1]) for row in rows], [datetime.strptime(row[0][:16], "%d/%m/%Y %H:%M") for row in rows]
    )
    read = read[read > 1.1].groupby(level=0).first()
    steps = read.index.to_series().diff()
    stretches = (own for _, own in read.groupby((steps > pd.Timedelta("30min")).cumsum()))
    half, tick = steps[steps >= pd.Timedelta("1min")].median() / 2, pd.Timedelta("15s")
    grids = ((own, pd.date_range(own.index[0] - half + tick, own.index[-1] + half, freq="30s")) for own in stretches)
    mmol = pd.concat(own.reindex(grid, method="nearest") for own, grid in grids)
    shares = 100 * pd.cut(mmol, [0, 2.97, 3.86, 10.02, 13.905, 99]).value_counts(sort=False, normalize=True)
    midday = mmol.between_time("11:30", "12:30").quantile([0.25, 0.5, 0.75])

    found = glycaemia(read_patient(file))
    assert found.mean_mg_dl == pytest.approx(18.016 * mmol.mean(), abs=0.05)
    assert found.cv_percent == pytest.approx(100 * mmol.std() / mmol.mean(), abs=0.05)
    assert [getattr(found, name) for name in SHARES] == pytest.approx(shares.tolist(), abs=0.05)
    assert found.gri == pytest.approx(min(100, shares @ [3.0, 2.4, 0, 0.8, 1.6]), abs=0.1)
    assert found.wear_percent == pytest.approx(100 * steps[steps <= pd.Timedelta("30min")].sum() / steps.sum(), abs=0.1)
    assert found.profile[48].percentiles_mg_dl[1:4] == pytest.approx((18.016 * midday).tolist(), abs=4)
