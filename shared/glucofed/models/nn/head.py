"""Ridge regression for a network's head, in which some weights have to keep their sign."""

import numpy as np

from glucofed.utils.arrays import Arrays, Floats, Shapes


def head_equations(features: Floats, errors: Floats) -> Arrays:
    """One Gram matrix serves all horizons, so a missing target counts as no error. Only its upper half is kept."""
    gram = (features.T @ features)[np.triu_indices(features.shape[1])]
    return {"gram": gram.astype(np.float64), "moment": (features.T @ np.nan_to_num(errors)).astype(np.float64)}


def head_equation_shapes(features: int, horizons: int) -> Shapes:
    return {"gram": (features * (features + 1) // 2,), "moment": (features, horizons)}


def solve_head(equations: Arrays, by_feature: Floats, by_horizon: Floats, signs: Floats, present: Floats) -> Floats:
    """The change to the head's weights, as features x horizons.

    The ridge penalty of a weight is the product of its entries in `by_feature` and `by_horizon`. Where `signs` is not
    0, the `present` weight plus its change has that sign, or is 0.
    """
    gram = np.zeros((len(signs), len(signs)))
    gram[np.triu_indices(len(signs))] = equations["gram"]
    scale = by_feature[:, None] ** -0.5
    gram, moment = (gram + np.triu(gram, 1).T) * scale * scale.T, equations["moment"] * scale

    # In the eigenvectors of the free weights, every horizon's penalty is only a division.
    free, signed = signs == 0, signs != 0
    values, vectors = np.linalg.eigh(gram[np.ix_(free, free)])
    coupling, free_moment = vectors.T @ gram[np.ix_(free, signed)], vectors.T @ moment[free]
    change = np.zeros_like(moment)
    for horizon, ridge in enumerate(by_horizon):
        inverse = 1 / (values.clip(min=0) + ridge)
        if signed.any():
            # What is left of the equations once the free weights have been solved for.
            left = gram[np.ix_(signed, signed)] + ridge * np.eye(signed.sum()) - coupling.T * inverse @ coupling
            start = present[signed, horizon] / scale[signed, 0]
            right = moment[signed, horizon] - coupling.T * inverse @ free_moment[:, horizon] + left @ start
            change[signed, horizon] = _solve_with_signs(left, right, signs[signed], ridge) - start
        change[free, horizon] = vectors @ (inverse * (free_moment[:, horizon] - coupling @ change[signed, horizon]))
    return change * scale


def _solve_with_signs(gram: Floats, moment: Floats, signs: Floats, ridge: float) -> Floats:
    """Non-negative least squares. Only rounding can bring an eigenvalue under the ridge."""
    from scipy.optimize import nnls

    values, vectors = np.linalg.eigh(gram)
    roots = np.sqrt(values.clip(min=ridge))
    return signs * nnls(roots[:, None] * vectors.T * signs, vectors.T @ moment / roots, maxiter=100 * len(signs))[0]
