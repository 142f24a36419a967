"""The random forest among the baselines of Biswas 2024: fitted by scikit-learn, and kept as plain arrays.

Its leaves are means of a patient's own readings.
"""

from typing import Self

import numpy as np
from pydantic import Field

from glucofed.config.settings import Settings
from glucofed.features.decomposition import filtered_history
from glucofed.features.split import TrainingData
from glucofed.features.windows import Windows
from glucofed.models.base import LocalForecaster
from glucofed.models.ensembles.stacking import at_knots
from glucofed.models.horizons import KNOT_COUNT, KNOTS_TO_PATH, TYPICAL_CHANGE_MG_DL
from glucofed.utils.arrays import Arrays, Floats

MAX_DEPTH = 16


class ForestSettings(Settings):
    max_windows: int = Field(ge=10, le=100_000)
    trees: int = Field(ge=1, le=200)
    leaves: int = Field(ge=2, le=512)
    min_leaf_windows: int = Field(ge=1, le=10_000)
    # The fraction of the inputs tried at each split. Every tree sees all windows, as in the thesis.
    input_share: float = Field(gt=0, le=1)


class BiswasForest(LocalForecaster):
    name = "biswas_forest"
    settings_type = ForestSettings
    settings: ForestSettings

    def initial_parameters(self, seed: int) -> Arrays:
        """Trees x nodes. A leaf is its own child."""
        nodes = (self.settings.trees, 2 * self.settings.leaves - 1)
        shapes = {"inputs": nodes, "thresholds": nodes, "children": (*nodes, 2), "changes": (*nodes, KNOT_COUNT)}
        return {name: np.zeros(shape, np.float32) for name, shape in shapes.items()}

    def predict_change(self, windows: Windows) -> Floats:
        history, rows = windows.feature(filtered_history), np.arange(len(windows))
        # Clip the indices, since a stored model may hold any numbers.
        inputs = self.parameters["inputs"].clip(0, history.shape[1] - 1).astype(int)
        children = self.parameters["children"].clip(0, inputs.shape[1] - 1).astype(int)
        total = np.zeros((len(windows), KNOT_COUNT))
        for tree, thresholds in enumerate(self.parameters["thresholds"]):
            node = np.zeros(len(windows), int)
            for _ in range(MAX_DEPTH):
                node = children[tree, node, (history[rows, inputs[tree, node]] > thresholds[node]).astype(int)]
            total += self.parameters["changes"][tree, node]
        return total / self.settings.trees @ KNOTS_TO_PATH * TYPICAL_CHANGE_MG_DL

    def fit(self, data: TrainingData, seed: int) -> Self:
        """Fit to the windows that have a reading at every knot."""
        from sklearn.ensemble import RandomForestRegressor

        settings, arrays = self.settings, self.initial_parameters(seed)
        if not len(whole := np.flatnonzero(np.isfinite(at_knots(data.train.actual_mg_dl)).all(axis=1))):
            return self.with_parameters(arrays)
        train = data.train.select(whole).thinned(settings.max_windows)
        forest = RandomForestRegressor(
            settings.trees,
            max_depth=MAX_DEPTH,
            max_leaf_nodes=settings.leaves,
            min_samples_leaf=settings.min_leaf_windows,
            max_features=settings.input_share,
            bootstrap=False,
            random_state=seed % 2**32,
        ).fit(train.feature(filtered_history), at_knots(train.actual_change_mg_dl()))
        for number, tree in enumerate(each.tree_ for each in forest.estimators_):
            nodes, children = np.arange(tree.node_count), np.column_stack([tree.children_left, tree.children_right])
            arrays["children"][number, nodes] = np.where(children < 0, nodes[:, None], children)
            arrays["inputs"][number, nodes], arrays["thresholds"][number, nodes] = tree.feature, tree.threshold
            arrays["changes"][number, nodes] = tree.value[..., 0]
        return self.with_parameters(arrays)
