"""The mean of the members that rank best, as Tena et al. 2021 chose their ensembles, but on validation data."""

import numpy as np
from pydantic import Field

from glucofed.features.windows import Windows
from glucofed.models.accuracy import scored_rmse
from glucofed.models.base import Members
from glucofed.models.ensembles.stacking import Stack, StackSettings
from glucofed.utils.arrays import Arrays, Floats, Shapes


class TopSettings(StackSettings):
    k: int = Field(ge=1)


class TopK(Stack):
    name = "top_k"
    settings_type = TopSettings
    settings: TopSettings

    def mean_table(self) -> Floats:
        return np.full(len(self.members), 1 / len(self.members))

    def predict_change(self, windows: Windows) -> Floats:
        weighted = zip(self.parameters["table"], self.members, strict=True)
        return (
            sum(weight * member.predict(windows) for weight, member in weighted if weight) - windows.now_mg_dl[:, None]
        )

    def member_statistics(self, members: Members, windows: Windows) -> Arrays:
        """A ranking at each scored horizon. Ranks add up, which a Plackett-Luce fit would not."""
        rmse = np.array([scored_rmse(member, windows) for member in members])
        return {"ranks": rmse.argsort(axis=0).argsort(axis=0).sum(axis=1)}

    def member_statistics_shapes(self) -> Shapes:
        return {"ranks": (len(self.members),)}

    def table(self, tally: Arrays) -> Floats:
        chosen = tally["ranks"].round().argsort(kind="stable").argsort() < self.settings.k
        return chosen / chosen.sum()
