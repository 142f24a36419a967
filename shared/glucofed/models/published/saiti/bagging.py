"""The bagging meta-model of Saiti 2024: the mean of trees, each grown on a bootstrap sample of the histogram."""

import numpy as np

from glucofed.models.published.saiti.meta import TreeMetaModel, TreeSettings
from glucofed.utils.arrays import Floats


class SaitiBagging(TreeMetaModel):
    name = "saiti_bagging"
    settings_type = TreeSettings

    def fit_trees(self, mean_errors: Floats, counts: Floats) -> Floats:
        samples = np.random.default_rng(0).multinomial(int(counts.sum()), counts / counts.sum(), self.settings.trees)
        return np.mean([self.tree(mean_errors, sample.astype(float)) for sample in samples], axis=0)
