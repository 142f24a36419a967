"""The units of a study's work. Each is plain settings, takes named arrays and gives named arrays."""

from abc import abstractmethod
from contextlib import ExitStack
from dataclasses import replace
from typing import Literal

import numpy as np

from glucofed.config.settings import Settings
from glucofed.errors import RunFailedError
from glucofed.evaluation.measures import MEASURES, measures
from glucofed.evaluation.ranking import BLOCK_S
from glucofed.features.split import Split, TrainingData
from glucofed.features.windows import HORIZONS_MIN, Windows
from glucofed.models.base import Forecaster, Members, StatisticsForecaster, Variant
from glucofed.models.spec import ModelSpec, model_arrays
from glucofed.personalization.adapt import adapt
from glucofed.utils.arrays import Arrays, Floats, all_finite, nest, unnest
from glucofed.utils.files import safe_name
from glucofed.utils.seeds import derive_seed
from glucofed_server.config import RunConfig
from glucofed_simulations.studies.core.views import PooledWindows, View
from glucofed_simulations.studies.core.worker_context import WorkerContext

DIVERGED = "Its forecasts are NaN or infinite. Lower the learning rate."


class Task(Settings):
    """The names of a subclass and of its fields go into the digest by which a resumed study finds its results."""

    @abstractmethod
    def run(self, worker: WorkerContext, given: Arrays) -> Arrays: ...


class Federate(Task):
    """Gives the arrays of the global model, and under `personal/ID` any weights that the strategy has for a patient."""

    run_config: RunConfig
    patients: tuple[str, ...]

    def run(self, worker: WorkerContext, given: Arrays) -> Arrays:
        model = worker.global_model(self.run_config, set(self.patients))
        personal = {personal_group(name): worker.personal_weights(name, model.name) for name in self.patients}
        return model_arrays(model) | nest(personal)


def personal_group(patient: str) -> str:
    return f"personal/{safe_name(patient)}"


class Pool(Task):
    """Gives the arrays of a model trained on the patients' windows in one place."""

    model: ModelSpec
    patients: tuple[str, ...]
    seed: int

    def run(self, worker: WorkerContext, given: Arrays) -> Arrays:
        with ExitStack() as stack:
            each = [stack.enter_context(worker.split(name)).training_data for name in self.patients]
            parts = ([own.train for own in each], [own.validation for own in each])
            pooled = TrainingData(*map(PooledWindows.of, parts))
            return model_arrays(self._fitted(self.model.untrained(self.seed), pooled))

    def _fitted(self, model: Forecaster, data: TrainingData) -> Forecaster:
        members = tuple(self._fitted(member, data) for member in model.members)
        return replace(model, members=members).fit(data, self.seed) if model.can_pool else model


class _ForPatient(Task):
    """A task for one patient. Its input arrays come from `given_models`."""

    model: ModelSpec
    patient: str
    view: View

    def _shared(self, given: Arrays) -> Forecaster:
        return self.model.with_arrays(unnest(given, "shared"))

    def _own_members(self, given: Arrays) -> Members:
        return tuple(each.with_arrays(unnest(given, f"own/{each.name}")) for each in self.model.members)


def given_models(shared: Forecaster | None, own_members: Members = (), own_weights: Arrays | None = None) -> Arrays:
    groups = {f"own/{member.name}": model_arrays(member) for member in own_members} | {"weights": own_weights or {}}
    return nest(groups | ({} if shared is None else {"shared": model_arrays(shared)}))


class Tally(_ForPatient):
    """Gives the patient's share of a model's statistics."""

    def run(self, worker: WorkerContext, given: Arrays) -> Arrays:
        model = self._shared(given)
        assert isinstance(model, StatisticsForecaster)
        with worker.split(self.patient) as split:
            return model.statistics(self.view.of(split).training_data, self._own_members(given))


class Learn(_ForPatient):
    """Gives the scores of each variant under its name, and with `keep`, the patient's own parameters."""

    seed: int
    # The model to make for the patient: one fitted alone, one adapted from the shared model, or none.
    makes: Literal["local", "personal"] | None
    scored: tuple[Variant, ...]
    horizons_min: tuple[int, ...]
    # Tuning never looks at the test part.
    on_test: bool = True
    keep: bool = False

    def run(self, worker: WorkerContext, given: Arrays) -> Arrays:
        with worker.split(self.patient) as whole:
            split = self.view.of(whole)
            start = self.model.untrained(self.seed) if self.makes == "local" else self._shared(given)
            members = self._own_members(given) if unnest(given, "own") else None
            own = self._own(start, split.training_data, members, unnest(given, "weights")) if self.makes else start
            if not all_finite(own.parameters):
                raise RunFailedError(DIVERGED)
            scores: dict[str, Arrays] = {
                each: self._scores(start if each == "global" else own, split) for each in self.scored
            }
        return nest(scores | {"parameters": own.parameters if self.keep else {}}) | {
            "fell_back": np.array(own is start)
        }

    def _own(self, start: Forecaster, data: TrainingData, members: Members | None, weights: Arrays) -> Forecaster:
        if members is None:
            members = tuple(self._own(member, data, None, {}) for member in start.members)
        if self.makes == "personal":
            adapted = adapt(start, data, self.seed, members, weights)
            return start if adapted.fell_back else adapted.model
        return replace(start, members=members).fit(data, derive_seed(self.seed, "alone", self.patient))

    def _scores(self, model: Forecaster, split: Split) -> Arrays:
        scores = {"validation_rmse": np.sqrt(self._block_losses(model, split.training_data.validation).sum(axis=0))}
        if not self.on_test:
            return scores
        figures = [measures(model.predict(split.test), split.test, horizon) for horizon in self.horizons_min]
        return scores | {
            "measures": np.array([[each[name] for name in MEASURES] for each in figures]),
            "losses": self._block_losses(model, split.test),
            "points": np.isfinite(split.test.actual_at(np.array(self.horizons_min))).sum(axis=0),
        }

    def _block_losses(self, model: Forecaster, windows: Windows) -> Floats:
        """Blocks of time x horizons: each block's share of the mean squared error."""
        columns = np.searchsorted(HORIZONS_MIN, self.horizons_min)
        if not np.isfinite(forecast := model.predict(windows)).all():
            raise RunFailedError(DIVERGED)
        squares = np.square(forecast[:, columns] - windows.actual_mg_dl[:, columns])
        starts = np.unique(windows.origin_s // BLOCK_S, return_index=True)[1]
        return np.add.reduceat(np.nan_to_num(squares), starts) / np.isfinite(squares).sum(axis=0).clip(min=1)
