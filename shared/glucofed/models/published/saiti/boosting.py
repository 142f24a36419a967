"""The LS-Boost meta-model of Saiti 2024: small trees in turn, each on what the earlier ones left."""

from dataclasses import dataclass

import numpy as np
from pydantic import Field

from glucofed.models.published.saiti.meta import TreeMetaModel, TreeSettings
from glucofed.utils.arrays import Floats


class BoostingSettings(TreeSettings):
    shrinkage: float = Field(gt=0, le=1)


@dataclass(frozen=True, eq=False)
class SaitiBoosting(TreeMetaModel):
    name = "saiti_boosting"
    settings_type = BoostingSettings
    settings: BoostingSettings

    def fit_trees(self, mean_errors: Floats, counts: Floats) -> Floats:
        total = np.zeros(len(counts))
        for _ in range(self.settings.trees):
            total += self.settings.shrinkage * self.tree(mean_errors - total, counts)
        return total
