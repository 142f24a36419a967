"""Linear models from sums of products, which add up over patients."""

import numpy as np

from glucofed.utils.arrays import Arrays, Floats, Mask, Shapes


def normal_equations(inputs: Floats, targets: Floats) -> Arrays:
    """Each column of targets gets its own equations, since each is NaN in different rows."""
    inputs = inputs.astype(np.float64)
    known, whole = np.isfinite(targets), inputs.T @ inputs

    def gram(rows: Mask) -> Floats:
        """Where few windows lack a target, taking those away is quicker than adding up the rest."""
        if rows.mean() > 0.5:
            return whole - (lacking := inputs[~rows]).T @ lacking
        return (used := inputs[rows]).T @ used

    return {
        "gram": np.stack([gram(rows) for rows in known.T]),
        "moment": np.where(known, targets, 0).T @ inputs,
        "targets": known.sum(axis=0),
    }


def columnwise_equations(inputs: Floats, targets: Floats) -> Arrays:
    """For inputs that differ from one column of targets to the next: rows x columns x regressors."""
    each = [normal_equations(inputs[:, column], targets[:, [column]]) for column in range(targets.shape[1])]
    return {name: np.concatenate([equations[name] for equations in each]) for name in each[0]}


def equation_shapes(columns: int, regressors: int) -> Shapes:
    return {"gram": (columns, regressors, regressors), "moment": (columns, regressors), "targets": (columns,)}


def ridge_solution(gram: Floats, moment: Floats, ridge: float) -> Floats:
    return np.linalg.solve(gram + ridge * np.eye(gram.shape[-1]), moment[..., None])[..., 0]


def partial_least_squares(gram: Floats, moment: Floats, components: int) -> Floats:
    """The coefficients, of which the first belongs to a constant input.

    For one target, this is least squares within the Krylov space of the centred equations.
    """
    count = max(gram[0, 0], 1)
    means, mean_target = gram[0, 1:] / count, moment[0] / count
    centred, towards = gram[1:, 1:] - count * np.outer(means, means), moment[1:] - count * means * mean_target
    basis, direction = np.zeros((len(means), 0)), towards
    for _ in range(components):
        new = direction - basis @ (basis.T @ direction)
        if np.linalg.norm(new) <= 1e-7 * np.linalg.norm(direction) + 1e-9:
            break
        basis = np.column_stack([basis, new / np.linalg.norm(new)])
        direction = centred @ basis[:, -1]
    slopes = basis @ np.linalg.lstsq(basis.T @ centred @ basis, basis.T @ towards)[0]
    return np.append(mean_target - means @ slopes, slopes)
