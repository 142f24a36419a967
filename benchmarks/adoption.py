"""Deliveries replayed on a public cohort: how the models that a site adopts do on the following days."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import product
from pathlib import Path

import numpy as np

from glucofed.config.compose import compose_settings
from glucofed.errors import GlucofedError
from glucofed.features.split import Split, TrainingData, split_in_time
from glucofed.features.windows import Windows, all_windows
from glucofed.models.accuracy import scored_rmse
from glucofed.models.base import Forecaster, StatisticsForecaster
from glucofed.models.calibration import calibrated, error_histogram
from glucofed.models.networks.head_forecaster import HeadForecaster
from glucofed.models.spec import ModelSpec
from glucofed.models.storage import starter_model
from glucofed.personalization.adapt import adapt
from glucofed.privacy.sums import Sum, add_up
from glucofed.records.timeline import Timeline
from glucofed.records.units import DAY_S
from glucofed.utils.terminal import print_table
from glucofed_client.adoption.comparison import Trial, for_each_patient, run_trial, unseen_windows
from starter.cohorts import read_public

# The rule's constants were chosen on other cohorts.
COHORT = "brist1d"
RECORD_DAYS, DAYS_BEFORE_END = (7, 14, 60), (14, 28, 42, 56)
FOLLOWING_DAYS, MIN_FOLLOWING_WORN_DAYS = 14, 7
# A site has at least so many patients, and under twice as many. Small sites count only in their own rows.
SITE_SIZES, SMALL_SITE_SIZES = (5, 9), (1, 2)
# Each kind of delivery, with its candidate and the model in use.
DELIVERIES = (
    ("better", "run", "arx"),
    ("about equal", "run", "starter"),
    ("about equal", "starter", "run"),
    ("worse", "arx", "run"),
)
HEADER = ("Deliveries", "Candidates", "Mean gain", "Adopted", "Of those, worse", "Gain taken")

# Whether a candidate was adopted, and its gain in percent on the following days.
Outcome = tuple[bool, float]


def score_adoption(cohorts: Path) -> None:
    cohort, groups = read_public(cohorts, COHORT), defaultdict[str, list[Outcome]](list)
    for record_days, days_before_end in product(RECORD_DAYS, DAYS_BEFORE_END):
        for kind, results in _delivered(list(_patients(cohort, record_days, days_before_end))):
            for size in SITE_SIZES:
                outcomes = list(_outcomes(results, size))
                for group in ("All", f"Candidate is {kind}", f"Records of {record_days:2} days"):
                    groups[group] += outcomes
            for size in SMALL_SITE_SIZES:
                groups[f"Sites of {size}"] += _outcomes(results, size)
    print_table(HEADER, [[group, *_figures(outcomes)] for group, outcomes in sorted(groups.items())])
    print(f"Personal models on the {FOLLOWING_DAYS} days after a delivery. An oracle would take 100% of the gain.")


def _patients(cohort: Sequence[Timeline], record_days: int, days_before_end: int) -> Iterator[tuple[Split, Windows]]:
    """The record at the delivery and the days after it, for those who have enough of both."""
    for timeline in cohort:
        time_s = int(timeline.glucose.time_s[-1]) - days_before_end * DAY_S
        known = timeline.since(time_s - record_days * DAY_S).until(time_s + FOLLOWING_DAYS * DAY_S)
        with suppress(GlucofedError):
            split, windows = split_in_time(known.until(time_s)), all_windows(known)
            following = windows.select(windows.origin_s > time_s)
            if len(following) and following.days >= MIN_FOLLOWING_WORN_DAYS:
                yield split, following


def _delivered(patients: Sequence[tuple[Split, Windows]]) -> Iterator[tuple[str, list[tuple[Trial, float]]]]:
    """For each delivery, every patient's trial and the gain in percent that followed."""
    models = _global_models([split.training_data for split, _ in patients])
    personal = [
        {name: adapt(model, split.training_data, seed=0).model for name, model in models.items()}
        for split, _ in patients
    ]
    for kind, candidate, incumbent in DELIVERIES:
        results = []
        for (split, following), own in zip(patients, personal, strict=True):
            windows = unseen_windows(split.test, None)
            trial = windows and run_trial(own[candidate], own[incumbent], windows)
            if trial:
                ratios = scored_rmse(own[incumbent], following) / scored_rmse(own[candidate], following)
                results.append((trial, 100 * float(np.log(ratios).mean())))
        yield kind, results


def _global_models(parts: Sequence[TrainingData]) -> dict[str, Forecaster]:
    """The starter, the starter with a head that these patients fitted, and their linear model."""
    starter, arx = starter_model(), ModelSpec.from_entry(compose_settings("run", ["model=arx"])["model"]).untrained(0)
    assert isinstance(starter, HeadForecaster) and isinstance(arx, StatisticsForecaster)
    fitted = {
        "run": starter.with_head(add_up(Sum(starter.head_statistics(part.train), 1) for part in parts).arrays, 2000),
        "arx": arx.solve(add_up(Sum(arx.statistics(part, ()), 1) for part in parts).arrays),
    }
    return {"starter": starter} | {
        name: calibrated(model, np.sum([error_histogram(model, part.validation) for part in parts], axis=0))
        for name, model in fitted.items()
    }


def _outcomes(results: Sequence[tuple[Trial, float]], site_size: int) -> Iterator[Outcome]:
    sites = len(results) // site_size
    for site in range(sites):
        trials, gains_percent = zip(*results[site::sites], strict=True)
        for comparison, gain_percent in zip(for_each_patient(trials), gains_percent, strict=True):
            yield comparison.verdict == "better", gain_percent


def _figures(outcomes: Sequence[Outcome]) -> list[str]:
    gains = np.array([gain for _, gain in outcomes])
    taken = gains[[is_adopted for is_adopted, _ in outcomes]]
    worse = f"{np.mean(taken < 0):.1%}" if len(taken) else "-"
    share = f"{taken.sum() / gains.clip(min=0).sum():.0%}" if taken.sum() > 0 else "None"
    return [str(len(gains)), f"{gains.mean():+z.1f}%", str(len(taken)), worse, share]
