"""Meta-models: those that learn to combine their members from forecasts made out of sample, on the validation part."""

from abc import abstractmethod
from dataclasses import replace
from typing import Literal, Self

import numpy as np

from glucofed.config.settings import Settings
from glucofed.features.split import TrainingData
from glucofed.features.windows import Windows
from glucofed.models.base import Forecaster, Members, StatisticsForecaster
from glucofed.models.horizons import IS_KNOT, KNOTS_TO_PATH, TYPICAL_CHANGE_MG_DL
from glucofed.utils.arrays import Arrays, Floats, Shapes, nest, unnest

KNOT_SCALE_MG_DL = TYPICAL_CHANGE_MG_DL[IS_KNOT]
TABLES = ("table", "personal_table")


class Average(Forecaster):
    """The plain mean of its members."""

    has_members = True

    def predict_change(self, windows: Windows) -> Floats:
        return member_changes_mg_dl(self.members, windows).mean(axis=-1)


class StackSettings(Settings):
    # Whether a personal model combines its members as fitted to all patients, or as fitted to its own patient.
    form: Literal["central", "patient"]


class Stack(StatisticsForecaster):
    """A meta-model that learns one array, its table. It keeps a table for global and one for personal members."""

    has_members = True
    settings: StackSettings

    @abstractmethod
    def mean_table(self) -> Floats:
        """The table that gives the plain mean of the members."""

    @abstractmethod
    def member_statistics(self, members: Members, windows: Windows) -> Arrays:
        """Statistics of the members' forecasts, as arrays that add up over patients."""

    @abstractmethod
    def member_statistics_shapes(self) -> Shapes: ...

    @abstractmethod
    def table(self, tally: Arrays) -> Floats: ...

    def initial_parameters(self, seed: int) -> Arrays:
        return {name: self.mean_table() for name in TABLES} | {"solved": np.zeros(())}

    def statistics(self, data: TrainingData, personal_members: Members) -> Arrays:
        tallies = (self.member_statistics(members, data.validation) for members in (self.members, personal_members))
        return nest(dict(zip(TABLES, tallies, strict=True)))

    def statistics_shapes(self) -> Shapes:
        return {f"{table}/{name}": shape for table in TABLES for name, shape in self.member_statistics_shapes().items()}

    def solve(self, statistics: Arrays) -> Self:
        return self._holding(*(self.table(unnest(statistics, name)) for name in TABLES))

    def fit(self, data: TrainingData, seed: int) -> Self:
        table = self.table(self.member_statistics(self.members, data.validation))
        return self._holding(table, table)

    def adapt(self, data: TrainingData, seed: int, personal_members: Members) -> Self:
        personal, table = replace(self, members=personal_members), self.parameters["personal_table"]
        is_central = self.settings.form == "central" and self.parameters["solved"]
        return personal._holding(table, table) if is_central else personal.fit(data, seed)

    def _holding(self, table: Floats, personal_table: Floats) -> Self:
        return self.with_parameters({"table": table, "personal_table": personal_table, "solved": np.ones(())})


class KnotStack(Stack):
    """Combines at every 15 minutes. In between, the path has the shape of the members' mean."""

    @abstractmethod
    def combine(self, changes: Floats, now_mg_dl: Floats) -> Floats:
        """From windows x knots x members to windows x knots, all in typical changes."""

    def predict_change(self, windows: Windows) -> Floats:
        return self.combined_mg_dl(member_changes_mg_dl(self.members, windows), windows.now_mg_dl)

    def combined_mg_dl(self, paths_mg_dl: Floats, now_mg_dl: Floats) -> Floats:
        """From windows x horizons x members. The paths may end early, at a knot."""
        changes, horizons = at_knots(paths_mg_dl), paths_mg_dl.shape[1]
        correction = self.combine(changes, now_mg_dl) - changes.mean(axis=-1)
        joined = correction @ KNOTS_TO_PATH[: changes.shape[1], :horizons]
        return paths_mg_dl.mean(axis=-1) + joined * TYPICAL_CHANGE_MG_DL[:horizons]


def member_changes_mg_dl(members: Members, windows: Windows) -> Floats:
    """Windows x horizons x members."""
    return np.stack([member.predict(windows) - windows.now_mg_dl[:, None] for member in members], axis=-1)


def at_knots(paths_mg_dl: Floats) -> Floats:
    """The values at the knots, in units of the typical change. The horizons are the second axis."""
    knots = paths_mg_dl[:, IS_KNOT[: paths_mg_dl.shape[1]]]
    return (knots.swapaxes(1, -1) / KNOT_SCALE_MG_DL[: knots.shape[1]]).swapaxes(1, -1)
