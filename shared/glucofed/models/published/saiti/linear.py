"""The linear meta-model of Saiti 2024: least squares on the members' forecasts, at each horizon."""

import numpy as np
from pydantic import Field

from glucofed.features.windows import Windows
from glucofed.models.base import Members
from glucofed.models.classical.regression import columnwise_equations, equation_shapes, ridge_solution
from glucofed.models.published.saiti.meta import MetaModel, MetaSettings
from glucofed.utils.arrays import Arrays, Floats, Shapes


class LinearSettings(MetaSettings):
    # Pulls towards the mean of the members, whose forecasts are too alike for plain least squares on a short record.
    ridge: float = Field(gt=0, le=1e12)


class SaitiLinear(MetaModel):
    name = "saiti_linear"
    settings_type = LinearSettings
    settings: LinearSettings

    def mean_table(self) -> Floats:
        return np.full((self.knots, len(self.members)), 1 / len(self.members))

    def combine(self, changes: Floats, now_mg_dl: Floats) -> Floats:
        return (changes * self.parameters["table"]).sum(axis=-1)

    def member_statistics(self, members: Members, windows: Windows) -> Arrays:
        return columnwise_equations(*self.examples(members, windows))

    def member_statistics_shapes(self) -> Shapes:
        return equation_shapes(self.knots, len(self.members))

    def table(self, tally: Arrays) -> Floats:
        ridge = self.settings.ridge
        return ridge_solution(tally["gram"], tally["moment"] + ridge * self.mean_table(), ridge)
