"""The public `arx`, and the whitening of each head, from the starter model's cohorts."""

from collections.abc import Sequence

import numpy as np

from glucofed.config.compose import compose_settings
from glucofed.features.split import split_in_time
from glucofed.models.base import Forecaster, LinearHead
from glucofed.models.classical.arx import Arx
from glucofed.models.head_prior import HeadPrior
from glucofed.models.private_head import whitening_of
from glucofed.models.spec import ModelSpec
from glucofed.privacy.sums import Sum, add_up
from glucofed.records.timeline import Timeline

GRAM_WINDOWS = 1500
# A patient weighs by the root of their number of windows, as in the starter model. This many count as they are.
USUAL_WINDOWS = 2500


def fit_head_prior(starter: Forecaster, timelines: Sequence[Timeline]) -> HeadPrior:
    """From the first 70% of each record."""
    arx = ModelSpec.from_entry(compose_settings("run", [])["baseline"]).untrained(seed=0)
    assert isinstance(arx, Arx) and isinstance(starter, LinearHead)
    statistics, grams = [], []
    for data in (split_in_time(timeline).training_data for timeline in timelines):
        weight, sample = (USUAL_WINDOWS / len(data.train)) ** 0.5, data.train.thinned(GRAM_WINDOWS)
        statistics.append(Sum({name: weight * each for name, each in arx.statistics(data, ()).items()}, patients=1))
        features = {model.name: model.head_rows(sample)[0].astype(np.float64) for model in (starter, arx)}
        grams.append(Sum({name: rows.T @ rows / len(rows) for name, rows in features.items()}, patients=1))
    whitenings = {name: whitening_of(gram / len(grams)) for name, gram in add_up(grams).arrays.items()}
    return HeadPrior(whitenings, {arx.name: arx.solve(add_up(statistics).arrays).parameters})
