"""The meta-models of Saiti 2024 that are made of trees."""

import numpy as np
from pydantic import Field

from glucofed.models.published.saiti.meta import TreeMetaModel, TreeSettings
from glucofed.utils.arrays import Floats


class SaitiBagging(TreeMetaModel):
    """The bagging meta-model of Saiti 2024: the mean of trees, each grown on a bootstrap sample of the histogram."""

    name = "saiti_bagging"
    settings_type = TreeSettings

    def fit_trees(self, mean_errors: Floats, counts: Floats) -> Floats:
        samples = np.random.default_rng(0).multinomial(int(counts.sum()), counts / counts.sum(), self.settings.trees)
        return np.mean([self.tree(mean_errors, sample.astype(float)) for sample in samples], axis=0)


class BoostingSettings(TreeSettings):
    shrinkage: float = Field(gt=0, le=1)


class SaitiBoosting(TreeMetaModel):
    """The LS-Boost meta-model of Saiti 2024: small trees in turn, each on what the earlier ones left."""

    name = "saiti_boosting"
    settings_type = BoostingSettings
    settings: BoostingSettings

    def fit_trees(self, mean_errors: Floats, counts: Floats) -> Floats:
        total = np.zeros(len(counts))
        for _ in range(self.settings.trees):
            total += self.settings.shrinkage * self.tree(mean_errors - total, counts)
        return total
