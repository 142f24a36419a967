"""The meta-models of Saiti 2024.

An iterated one combines its members' next quarter of an hour, and feeds the result back to them. Trees are fitted to a
histogram of the members' forecasts, which adds up over patients, so that no row leaves a site.
"""

from abc import abstractmethod
from dataclasses import dataclass
from typing import cast

import numpy as np
from pydantic import Field

from glucofed.errors import GlucofedError
from glucofed.features.windows import Windows
from glucofed.models.base import Members
from glucofed.models.ensembles.stacking import KnotStack, StackSettings, at_knots, member_changes_mg_dl
from glucofed.models.horizons import KNOT_COUNT
from glucofed.models.published.saiti.base import SaitiForecaster, Stepper, iterate, last_hour
from glucofed.utils.arrays import Arrays, Floats, Ints, Shapes

# The histogram's axes: the current reading, the members' mean change, and how far the first member lies from that.
EDGES = (
    np.array([80, 105, 130, 160, 200, 250]),
    np.array([-1.8, -1.2, -0.8, -0.5, -0.25, 0, 0.25, 0.5, 0.8, 1.2, 1.8]),
    np.array([-0.4, -0.2, -0.08, 0, 0.08, 0.2, 0.4]),
)
GRID = tuple(len(edges) + 1 for edges in EDGES)
CELLS = np.indices(GRID, np.float32).reshape(len(GRID), -1).T


class MetaSettings(StackSettings):
    iterated: bool


@dataclass(frozen=True, eq=False)
class MetaModel(KnotStack):
    settings: MetaSettings

    def __post_init__(self) -> None:
        can_iterate = all(isinstance(each, SaitiForecaster) and each.settings.iterated for each in self.members)
        if self.settings.iterated and not can_iterate:
            raise GlucofedError(f"An iterated {self.name} takes only iterated saiti_arx and saiti_svr as members.")

    @property
    def knots(self) -> int:
        return 1 if self.settings.iterated else KNOT_COUNT

    def predict_change(self, windows: Windows) -> Floats:
        if not self.settings.iterated:
            return super().predict_change(windows)
        quarters = _side_by_side(self.members, windows)
        return iterate(lambda hour, step: self.combined_mg_dl(quarters(hour, step), hour[:, -1]), windows)

    def examples(self, members: Members, windows: Windows) -> tuple[Floats, Floats]:
        """The members' changes as `combine` takes them, and the real ones."""
        iterated = self.settings.iterated
        paths = (
            _side_by_side(members, windows)(last_hour(windows), 0)
            if iterated
            else member_changes_mg_dl(members, windows)
        )
        return at_knots(paths), at_knots(windows.actual_change_mg_dl())[:, : self.knots]


class TreeSettings(MetaSettings):
    trees: int = Field(ge=1, le=1000)
    leaves: int = Field(ge=2, le=len(CELLS))
    min_leaf_windows: int = Field(ge=1, le=1_000_000)


class TreeMetaModel(MetaModel):
    """The trees forecast the residual of the members' mean. The table has their sum or mean for each cell."""

    settings: TreeSettings

    @abstractmethod
    def fit_trees(self, mean_errors: Floats, counts: Floats) -> Floats:
        """A value for each of `CELLS`."""

    def mean_table(self) -> Floats:
        return np.zeros((self.knots, len(CELLS)))

    def combine(self, changes: Floats, now_mg_dl: Floats) -> Floats:
        return changes.mean(axis=-1) + self.parameters["table"].take(_places(changes, now_mg_dl))

    def member_statistics(self, members: Members, windows: Windows) -> Arrays:
        changes, actual = self.examples(members, windows)
        known = np.isfinite(actual)
        places, errors = _places(changes, windows.now_mg_dl)[known], (actual - changes.mean(axis=-1))[known]
        return {
            name: np.bincount(places, weights, self.knots * len(CELLS)).reshape(self.knots, -1)
            for name, weights in (("counts", np.ones(len(places))), ("errors", errors))
        }

    def member_statistics_shapes(self) -> Shapes:
        return dict.fromkeys(("counts", "errors"), (self.knots, len(CELLS)))

    def table(self, tally: Arrays) -> Floats:
        table = self.mean_table()
        for knot, (errors, counts) in enumerate(zip(tally["errors"], tally["counts"].clip(min=0).round(), strict=True)):
            if counts.sum() >= 2 * self.settings.min_leaf_windows:
                table[knot] = self.fit_trees(errors / counts.clip(min=1), counts)
        return table

    def tree(self, values: Floats, counts: Floats) -> Floats:
        """Weighted cells give the same least-squares tree as the rows in them would."""
        from sklearn import config_context
        from sklearn.tree import DecisionTreeRegressor

        least_share, used = min(self.settings.min_leaf_windows / counts.sum(), 0.5), counts > 0
        tree = DecisionTreeRegressor(
            max_leaf_nodes=self.settings.leaves, min_weight_fraction_leaf=least_share, random_state=0
        )
        with config_context(skip_parameter_validation=True):
            tree.fit(CELLS[used], values[used], counts[used], check_input=False)
            return tree.predict(np.ascontiguousarray(CELLS), check_input=False)


def _side_by_side(members: Members, windows: Windows) -> Stepper:
    steppers = [cast(SaitiForecaster, member).stepper(windows) for member in members]
    return lambda hour, step: np.stack([stepper(hour, step) for stepper in steppers], axis=-1)


def _places(changes: Floats, now_mg_dl: Floats) -> Ints:
    """Windows x knots: an index into a flattened table."""
    mean = changes.mean(axis=-1)
    axes = (now_mg_dl[:, None], mean, changes[..., 0] - mean)
    cells = np.ravel_multi_index([np.searchsorted(edges, axis) for edges, axis in zip(EDGES, axes, strict=True)], GRID)
    return cells + len(CELLS) * np.arange(mean.shape[1])
