"""The scores of several models on the same points."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import product
from typing import NamedTuple

import numpy as np

from glucofed.evaluation import ranking
from glucofed.evaluation.measures import MEASURES
from glucofed.reports.verdict import label
from glucofed.utils.arrays import Arrays, Floats

RESAMPLES = 1000


class Contender(NamedTuple):
    model: str
    variant: str
    # This tells apart entries of the same model and variant, as in `3 days`.
    condition: str = ""

    def __str__(self) -> str:
        return label(self.model, self.variant) + (f", {self.condition}" if self.condition else "")


PERSISTENCE, OWN_ARX = Contender("persistence", "local"), Contender("arx", "local")


@dataclass
class Results:
    """Every figure is a mean over seeds. An entry that lacks a patient or a seed has NaN for all of them."""

    patients: tuple[str, ...]
    horizons_min: tuple[int, ...]
    seeds: tuple[int, ...]
    windows: str = "all"
    _scores: dict[Contender, dict[tuple[str, int], Arrays]] = field(default_factory=dict)

    def add(self, entry: Contender, patient: str, seed: int, scores: Arrays) -> None:
        self._scores.setdefault(entry, {})[patient, seed] = scores

    def of_patients(self, patients: Sequence[str]) -> "Results":
        return replace(self, patients=tuple(patients))

    @property
    def entries(self) -> list[Contender]:
        return [entry for entry in self._scores if self.has(entry)]

    def has(self, *entries: Contender) -> bool:
        return all(self._scores.get(entry, {}).keys() >= {*product(self.patients, self.seeds)} for entry in entries)

    def by_patient(self, entry: Contender, horizon_min: int, measure: str = "rmse") -> Floats:
        """The measure may also be `validation_rmse` or `points`."""
        if not self.has(entry):
            return np.full(len(self.patients), np.nan)
        row = self.horizons_min.index(horizon_min)
        if measure in MEASURES:
            return np.array([each[row, MEASURES.index(measure)] for each in self._means(entry, "measures")])
        return np.array([each[row] for each in self._means(entry, measure)])

    def mean(self, entry: Contender, horizon_min: int, measure: str = "rmse") -> float:
        known = (figures := self.by_patient(entry, horizon_min, measure))[np.isfinite(figures)]
        return float(known.mean()) if len(known) else np.nan

    def losses(self, entries: Sequence[Contender], horizon_min: int) -> Floats:
        """Losses as time blocks (of each patient in turn) x entries. A column's mean is the patients' mean MSE."""
        row = self.horizons_min.index(horizon_min)
        shares = np.column_stack([np.concatenate(self._means(entry, "losses"))[:, row] for entry in entries])
        return shares * len(shares) / len(self.patients)

    def difference(
        self, ones: Sequence[Contender], others: Sequence[Contender], horizon_min: int, measure: str = "rmse"
    ) -> tuple[float, float, float]:
        """The mean of `ones` minus that of `others`, with a 95% interval over patients (over time for just one)."""
        one, other = (
            np.mean([self.by_patient(e, horizon_min, measure) for e in side], axis=0) for side in (ones, others)
        )
        mean, low, high = ranking.mean_with_interval(one - other)
        if len(self.patients) == 1 and measure == "rmse" and self.has(*ones, *others):
            first, second = (self.losses(side, horizon_min) for side in (ones, others))
            if len(first) >= ranking.MIN_BLOCKS:
                low, high = ranking.rmse_difference_interval(first, second, RESAMPLES, seed=0)
        return mean, low, high

    def _means(self, entry: Contender, name: str) -> list[Floats]:
        scores = self._scores[entry]
        return [np.mean([scores[patient, seed][name] for seed in self.seeds], axis=0) for patient in self.patients]
