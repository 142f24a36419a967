"""Khadem's system, as Tena et al. 2021 build it: three base learners, stacked by partial least squares.

The stack takes each learner's forecast at two horizons. The paper's are 30 and 60 minutes. Here they are the wanted one
and 60 minutes, or 30 where 60 is wanted.
"""

import numpy as np
from pydantic import Field

from glucofed.features.windows import HORIZONS_MIN, Windows
from glucofed.models.base import Members
from glucofed.models.classical.regression import columnwise_equations, equation_shapes, partial_least_squares
from glucofed.models.ensembles.stacking import KnotStack, StackSettings, at_knots, member_changes_mg_dl
from glucofed.models.horizons import IS_KNOT, KNOT_COUNT
from glucofed.models.published.tena.base import within_sensor_range
from glucofed.utils.arrays import Arrays, Floats, Shapes

_KNOTS_MIN = HORIZONS_MIN[IS_KNOT]
_SECOND_KNOT = np.searchsorted(_KNOTS_MIN, np.where(_KNOTS_MIN == 60, 30, 60))


class KhademSettings(StackSettings):
    components: int = Field(ge=1, le=64)


class Khadem(KnotStack):
    name = "khadem"
    settings_type = KhademSettings
    settings: KhademSettings

    def mean_table(self) -> Floats:
        count = len(self.members)
        return np.tile(np.concatenate([[0], np.full(count, 1 / count), np.zeros(count)]), (KNOT_COUNT, 1))

    def predict_change(self, windows: Windows) -> Floats:
        return within_sensor_range(super().predict_change(windows), windows)

    def combine(self, changes: Floats, now_mg_dl: Floats) -> Floats:
        return (_regressors(changes) * self.parameters["table"]).sum(axis=-1)

    def member_statistics(self, members: Members, windows: Windows) -> Arrays:
        changes = at_knots(member_changes_mg_dl(members, windows))
        return columnwise_equations(_regressors(changes), at_knots(windows.actual_change_mg_dl()))

    def member_statistics_shapes(self) -> Shapes:
        return equation_shapes(*self.mean_table().shape)

    def table(self, tally: Arrays) -> Floats:
        equations = zip(tally["gram"], tally["moment"], strict=True)
        return np.array([partial_least_squares(*each, self.settings.components) for each in equations])


def _regressors(changes: Floats) -> Floats:
    return np.concatenate([np.ones_like(changes[..., :1]), changes, changes[:, _SECOND_KNOT]], axis=-1)
