"""Stacking (Breiman 1996): at each horizon, non-negative weights on the members that sum to one.

The weights minimise the error of forecasts that the members made out of sample, on the validation part. That error
depends on the data only through the products of the members' errors, which add up over patients.
"""

from dataclasses import replace
from typing import Self

import numpy as np
from scipy.optimize import nnls

from glucofed.features.split import TrainingData
from glucofed.features.windows import HORIZONS_MIN, Windows
from glucofed.models.base import Members, StatisticsForecaster
from glucofed.models.bound import Bound, Estimate
from glucofed.models.horizons import IS_KNOT, TYPICAL_CHANGE_MG_DL, fill_horizons, well_covered
from glucofed.utils.arrays import Arrays, Floats, Shapes

# A few days of errors give erratic weights. So they are pulled towards the plain mean of the members whose error is
# within this share of the lowest, and that mean is worth so many validation targets.
LEADER_MARGIN, PRIOR_TARGETS = 0.02, 2000


class Ensemble(StatisticsForecaster):
    """Holds two sets of weights: for its members as they are, and for the members once personalised.

    `own_share` is how far a personal model moves from the second set to the patient's own best weights.
    """

    name = "ensemble"
    has_members = True

    def initial_parameters(self, seed: int) -> Arrays:
        equal = np.full((len(HORIZONS_MIN), len(self.members)), 1 / len(self.members))
        return {"weights": equal, "personal_weights": equal.copy(), "own_share": np.zeros(())}

    def predict_change(self, windows: Windows) -> Floats:
        weighted = zip(self.parameters["weights"].T, self.members, strict=True)
        return sum(weight * member.predict(windows) for weight, member in weighted) - windows.now_mg_dl[:, None]

    def statistics(self, data: TrainingData, personal_members: Members) -> Arrays:
        targets = np.isfinite(data.validation.actual_mg_dl).sum(axis=0)
        return {
            "products": _error_products(self.members, data.validation),
            "personal_products": _error_products(personal_members, data.validation),
            "targets": targets,
        }

    def statistics_shapes(self) -> Shapes:
        products = (len(HORIZONS_MIN), len(self.members), len(self.members))
        return {"products": products, "personal_products": products, "targets": products[:1]}

    def solve(self, statistics: Arrays) -> Self:
        covered = well_covered(statistics["targets"])

        pull = PRIOR_TARGETS / max(statistics["targets"].max(), 1) * _distance_from_leaders(statistics["products"])

        def weights(products: Floats) -> Floats:
            fitted = np.array([_convex_weights(own + own.diagonal().min() * pull) for own in products[covered]])
            return fill_horizons(fitted, covered, from_zero=False)

        return self._weighted(weights(statistics["products"]), weights(statistics["personal_products"]))

    def private_statistics(self, data: TrainingData, personal_members: Members) -> Arrays:
        """Each patient gives their own best weights, since noise would hide the small differences between products."""
        return {"weights": _best_weights(self.members, data.validation)}

    def private_bounds(self) -> dict[str, Bound]:
        return {"weights": Bound(self.initial_parameters(0)["weights"][0], 1.0)}

    def solve_private(self, estimates: dict[str, Estimate]) -> Self:
        """A patient's own weights cost no privacy and carry no noise, so the personal ensemble takes those."""
        votes = estimates["weights"].shrunk().clip(min=1e-9)
        weights = np.tile(votes / votes.sum(), (len(HORIZONS_MIN), 1))
        return self._weighted(weights, weights, own_share=1.0)

    def adapt(self, data: TrainingData, seed: int, personal_members: Members) -> Self:
        weights, own_share = self.parameters["personal_weights"], float(self.parameters["own_share"])
        if own_share:
            weights = weights + own_share * (_best_weights(personal_members, data.validation) - weights)
        return replace(self, members=personal_members)._weighted(weights, weights, own_share)

    def _weighted(self, weights: Floats, personal_weights: Floats, own_share: float = 0.0) -> Self:
        return self.with_parameters(
            {"weights": weights, "personal_weights": personal_weights, "own_share": np.array(own_share)}
        )


def _distance_from_leaders(products: Floats) -> Floats:
    """The matrix D for which w'Dw is the squared distance of the weights from the plain mean of the leaders."""
    errors = np.sqrt(_over_horizons(products).diagonal().clip(min=0))
    is_leader = errors <= (1 + LEADER_MARGIN) * errors.min()
    away = np.eye(len(errors)) - (is_leader / max(is_leader.sum(), 1))[:, None]
    return away.T @ away


def _over_horizons(products: Floats) -> Floats:
    return (products / TYPICAL_CHANGE_MG_DL[:, None, None] ** 2)[IS_KNOT].sum(axis=0)


def _best_weights(members: Members, windows: Windows) -> Floats:
    """One patient's best weights over all horizons. They are NaN if any member's forecasts are."""
    products = _over_horizons(_error_products(members, windows))
    return _convex_weights(products) if np.isfinite(products).all() else np.full(len(members), np.nan)


def _error_products(members: Members, windows: Windows) -> Floats:
    """Horizons x members x members, averaged over the windows so that every patient has the same weight."""
    known = np.isfinite(windows.actual_mg_dl)
    errors = np.stack([np.where(known, member.predict(windows) - windows.actual_mg_dl, 0) for member in members])
    return np.einsum("awh,bwh->hab", errors, errors) / len(windows)


def _convex_weights(products: Floats) -> Floats:
    """Minimise w'Pw over the simplex.

    With P = R'R, the non-negative least-squares solution of [R; 1'] u = [0; 1] is the minimiser times a scalar.
    """
    count = len(products)
    steadied = products / max(np.trace(products), 1e-12) + 1e-9 * np.eye(count)
    system = np.vstack([np.linalg.cholesky(steadied).T, np.ones(count)])
    solution, _ = nnls(system, np.append(np.zeros(count), 1.0))
    return solution / solution.sum()
