from dataclasses import replace

import numpy as np
import pandas as pd

from glucofed.evaluation.subgroups import situations
from glucofed.features.windows import Windows
from glucofed.metrics import Metrics
from glucofed.records.channels import Channel
from glucofed.records.timeline import Series, Timeline


def series(*records):
    hours, values = np.array(records, float).T
    return Series((3600 * hours).astype(np.int64), values)


def test_an_origin_is_after_a_meal_a_correction_neither_or_unknown():
    carbs, boluses = series((8, 50), (20, 10)), series((7.75, 5), (9, 2), (14, 2), (17, 0.3), (20.25, 2), (50, 4))
    timeline = Timeline("p", {Channel.CARBS: carbs, Channel.BOLUS: boluses})
    hours = {7.9: "-", 8: "meal", 9.5: "meal", 10.5: "correction", 12: "neither", 14: "correction", 16.1: "neither"}
    hours |= {17.5: "neither", 21: "neither", 51: "-"}
    origin_s = (3600 * np.array([*hours])).astype(np.int64)
    found = np.select(situations(Windows(timeline, origin_s)), ["meal", "correction", "neither"], "-")
    assert found.tolist() == [*hours.values()]
    assert not np.any(situations(Windows(replace(timeline, channels={Channel.BOLUS: boluses}), origin_s)))


def test_a_runs_errors_by_range_are_those_of_its_predictions(default_run_folder):
    metrics, table = Metrics.read(default_run_folder), pd.read_parquet(default_run_folder / "predictions.parquet")
    names = ["very_low", "low", "in_range", "high", "very_high"]
    table["subgroup"] = pd.cut(table.actual, [0, 53.999, 69.999, 180, 250, 1000], labels=names)
    expected = (table.forecast - table.actual).groupby([table.model, table.variant, table.horizon_min, table.subgroup])
    ranges = [each for each in metrics.subgroups if each.subgroup in names]
    assert len(ranges) == expected.ngroups and "after_meal" in {each.subgroup for each in metrics.subgroups}
    for each in ranges:
        errors = expected.get_group((each.model, each.variant, each.horizon_min, each.subgroup))
        np.testing.assert_allclose(
            [each.points, each.rmse, each.bias], [len(errors), (errors**2).mean() ** 0.5, errors.mean()], atol=1e-6
        )
    page = (default_run_folder / "report.html").read_text()
    assert "After a meal" in page and "DTS, 60 min" in page
