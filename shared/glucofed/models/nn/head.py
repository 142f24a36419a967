"""Ridge regression for a network's head, in which some weights have to keep their sign."""

import numpy as np

from glucofed.utils.arrays import Arrays, Floats, Mask, Shapes


def head_equations(features: Floats, errors: Floats, weight: float = 1.0) -> Arrays:
    """One Gram matrix serves all horizons, so a missing target counts as no error. Only its upper half is kept."""
    sums = {
        "gram": (features.T @ features)[_upper_half(features.shape[1])],
        "moment": features.T @ np.nan_to_num(errors),
    }
    return {name: np.multiply(array, weight, dtype=np.float64) for name, array in sums.items()}


def head_equation_shapes(features: int, horizons: int) -> Shapes:
    return {"gram": (features * (features + 1) // 2,), "moment": (features, horizons)}


def solve_head(equations: Arrays, by_feature: Floats, by_horizon: Floats, signs: Floats, present: Floats) -> Floats:
    """The change to the head's weights, as features x horizons.

    The ridge penalty of a weight is the product of its entries in `by_feature` and `by_horizon`. Where `signs` is not
    0, the `present` weight plus its change has that sign, or is 0. Horizons with one penalty share the work.
    """
    from scipy.linalg import solve_triangular
    from scipy.optimize import nnls

    # The signed weights go last, so that the end of the factor holds what is left once the free ones are solved for.
    order, free = np.argsort(signs != 0, kind="stable"), np.count_nonzero(signs == 0)
    gram = np.zeros((len(signs), len(signs)))
    gram[_upper_half(len(signs))] = gram.T[_upper_half(len(signs))] = equations["gram"]
    gram, signs, start = gram[order].take(order, axis=1), signs[order[free:]], present[order[free:]]
    change = np.empty(equations["moment"].shape)
    for ridge in np.unique(by_horizon):
        horizons = np.flatnonzero(by_horizon == ridge)
        factor = _upper_factor(gram, ridge * by_feature[order])
        right = solve_triangular(factor, equations["moment"][order][:, horizons], trans="T", check_finite=False)
        for place, horizon in enumerate(horizons if len(signs) else ()):
            end, shift = factor[free:, free:], factor[free:, free:] @ start[:, horizon]
            sizes, _ = nnls(end * signs, right[free:, place] + shift, maxiter=100 * len(signs))
            right[free:, place] = end @ (signs * sizes) - shift
        change[np.ix_(order, horizons)] = solve_triangular(factor, right, check_finite=False)
    return change


def _upper_half(size: int) -> Mask:
    return ~np.tri(size, k=-1, dtype=bool)


def _upper_factor(gram: Floats, penalty: Floats) -> Floats:
    """Cholesky's. Only rounding or a faulty site can give a Gram matrix an eigenvalue under 0."""
    from scipy.linalg import cholesky

    # The matrix is symmetric, and LAPACK works on its transpose without another copy.
    penalised = gram.copy().T
    penalised[np.diag_indices(len(gram))] += penalty
    try:
        return cholesky(penalised, overwrite_a=True, check_finite=False)
    except np.linalg.LinAlgError:
        values, vectors = np.linalg.eigh(gram)
        return cholesky(vectors * values.clip(min=1e-10 * np.abs(values).max()) @ vectors.T + np.diag(penalty))
