"""Support vector regression with a Gaussian kernel, fitted by scikit-learn and kept as plain arrays.

The support vectors are a patient's own windows.
"""

import numpy as np
from pydantic import Field

from glucofed.config.settings import Settings
from glucofed.features.windows import HORIZONS_MIN
from glucofed.models.horizons import TYPICAL_CHANGE_MG_DL, fill_horizons, well_covered
from glucofed.utils.arrays import Arrays, Floats, Mask

ROWS_AT_A_TIME = 1024


class SvrSettings(Settings):
    # The time to fit grows with the square of this number.
    max_windows: int = Field(ge=10, le=10_000)
    c: float = Field(gt=0, le=1000)
    # The unit is the typical change at the horizon, `TYPICAL_CHANGE_MG_DL`.
    epsilon: float = Field(ge=0, le=10)
    gamma: float = Field(gt=0, le=100)


def blank(settings: SvrSettings, inputs: int) -> Arrays:
    return {
        "vectors": np.zeros((settings.max_windows, inputs), np.float32),
        "duals": np.zeros((settings.max_windows, len(HORIZONS_MIN)), np.float32),
        "intercepts": np.zeros(len(HORIZONS_MIN), np.float32),
    }


def fit(settings: SvrSettings, inputs: Floats, change_mg_dl: Floats, wanted: Mask) -> Arrays:
    """Fit one SVR for each wanted horizon that has targets, and interpolate linearly between them."""
    from sklearn.svm import SVR

    arrays, known = blank(settings, inputs.shape[1]), np.isfinite(change_mg_dl)
    if not (fitted := well_covered(known.sum(axis=0)) & wanted).any():
        return arrays
    inputs = inputs.astype(np.float32)
    kernel, solutions = _kernel(inputs, inputs, settings.gamma).astype(np.float64), []
    for column in np.flatnonzero(fitted):
        rows, scale = np.flatnonzero(known[:, column]), TYPICAL_CHANGE_MG_DL[column]
        machine = SVR(kernel="precomputed", C=settings.c, epsilon=settings.epsilon, tol=0.01)
        machine.fit(kernel[np.ix_(rows, rows)], change_mg_dl[rows, column] / scale)
        solution = np.append(np.zeros(len(inputs)), machine.intercept_)
        solution[rows[machine.support_]] = machine.dual_coef_[0]
        solutions.append(scale * solution)
    path = fill_horizons(np.array(solutions), fitted).T
    arrays["vectors"][: len(inputs)], arrays["duals"][: len(inputs)], arrays["intercepts"][:] = (
        inputs,
        path[:-1],
        path[-1],
    )
    return arrays


def run(settings: SvrSettings, arrays: Arrays, inputs: Floats, horizons: int = len(HORIZONS_MIN)) -> Floats:
    """The change in mg/dL at the first horizons."""
    used = arrays["duals"][:, :horizons].any(axis=1)
    vectors, duals = arrays["vectors"][used], arrays["duals"][used, :horizons]
    batches = np.array_split(inputs.astype(np.float32), -(-len(inputs) // ROWS_AT_A_TIME))
    return (
        np.vstack([_kernel(batch, vectors, settings.gamma) @ duals for batch in batches])
        + arrays["intercepts"][:horizons]
    )


def _kernel(rows: Floats, vectors: Floats, gamma: float) -> Floats:
    exponent = rows @ (2 * gamma * vectors.T)
    exponent -= gamma * np.square(rows).sum(axis=1)[:, None]
    exponent -= gamma * np.square(vectors).sum(axis=1)
    return np.exp(exponent, out=exponent)
