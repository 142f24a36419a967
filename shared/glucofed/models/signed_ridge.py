"""Ridge regression in which some weights have to keep their sign."""

import numpy as np

from glucofed.utils.arrays import Floats


def signed_ridge(gram: Floats, moment: Floats, ridge: float, signs: Floats, present: Floats) -> Floats:
    """The change to the `present` weights, as features x targets, from the normal equations of their errors.

    Where `signs` is not 0, a weight plus its change has that sign, or is 0.
    """
    from scipy.linalg import solve_triangular
    from scipy.optimize import nnls

    # The signed weights go last, so that the end of the factor holds what is left once the free ones are solved for.
    order, free = np.argsort(signs != 0, kind="stable"), np.count_nonzero(signs == 0)
    factor = _upper_factor(gram[order][:, order], ridge * np.eye(len(signs)))
    right = solve_triangular(factor, moment[order], trans="T", check_finite=False)
    end, signs = factor[free:, free:], signs[order[free:]]
    for target, shift in enumerate((end @ present[order[free:]]).T if len(signs) else ()):
        sizes, _ = nnls(end * signs, right[free:, target] + shift, maxiter=100 * len(signs))
        right[free:, target] = end @ (signs * sizes) - shift
    return solve_triangular(factor, right, check_finite=False)[np.argsort(order)]


def with_signs(weights: Floats, signs: Floats) -> Floats:
    """The nearest weights that have these signs. If they have them already, they are not copied."""
    is_wrong = weights * signs < 0
    return np.where(is_wrong, 0, weights) if is_wrong.any() else weights


def _upper_factor(gram: Floats, penalty: Floats) -> Floats:
    """Cholesky's. Only rounding or a faulty site can give a Gram matrix an eigenvalue under 0."""
    from scipy.linalg import cholesky

    try:
        return cholesky(gram + penalty, check_finite=False)
    except np.linalg.LinAlgError:
        values, vectors = np.linalg.eigh(gram)
        return cholesky(vectors * values.clip(min=1e-10 * np.abs(values).max()) @ vectors.T + penalty)
