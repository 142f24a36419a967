"""The coordinator's step on a head, from a noised sum. The more of the sum the noise explains, the less moves."""

from dataclasses import dataclass

import numpy as np

from glucofed.errors import NoUsablePatientError
from glucofed.metrics import Choice
from glucofed.models.base import LinearHead
from glucofed.models.private_head import GRADIENT_CLIP_NORM, HORIZON_SHAPES
from glucofed.models.storage import load_model
from glucofed.protocol.requests.fitting import Gradient
from glucofed.utils.arrays import Floats
from glucofed.utils.progress import LOGGER, report_progress
from glucofed_server.training.budget import EARLIER_WEIGHTS
from glucofed_server.training.state import Run

# Each lot of directions takes this many patients, and no fewer for each standard deviation of the noise.
PATIENTS_PER_LOT, DIRECTIONS_PER_LOT = 40, 100
# With this many patients a step has half its length. Few patients would overfit the head, even without noise.
PRIOR_PATIENTS = 20
# A sum, or a count, is trusted only for what it has beyond pure noise by this many standard deviations.
SURE_SDS = 2


@dataclass(frozen=True)
class HeadPlan:
    steps: int
    directions: int

    @staticmethod
    def of(patients: float, noise_sd: float, most_steps: int, most_directions: int) -> "HeadPlan":
        """`noise_sd` is that of one step that had the head's whole budget, in clip norms."""
        lots = max(int(patients / max(noise_sd, 1) / PATIENTS_PER_LOT), 1)
        # The noise of a step grows with the root of their number, so each step sees as clearly as a single one would.
        return HeadPlan(min(lots**2, most_steps), min(lots * DIRECTIONS_PER_LOT, most_directions))


def step_head(run: Run, model: LinearHead) -> LinearHead:
    if run.start.step_weights is EARLIER_WEIGHTS:
        return _with_earlier_head(run, model)
    stage, whitening = f"Fitting the head of {model.name}", run.start.whitenings[model.name]
    expected, has_moved = run.mechanism.expected_noise(model, "gradient"), False
    assert expected is not None
    plan = HeadPlan.of(expected.patients, expected.sd, run.config.head_steps or 1, whitening.shape[1])
    for number in range(plan.steps):
        report_progress(stage, number, plan.steps)
        request = run.request(Gradient, model, number=number, directions=plan.directions)
        received = run.ask(request, model, Gradient.attach(whitening[:, : plan.directions]), times=plan.steps)
        total, noise = received.total, received.noise
        if noise is None:
            raise NoUsablePatientError({})
        moved = stepped(model, whitening, total.arrays["gradient"], noise.sd, noise.patients, expected.count_sd)
        has_moved, model = has_moved or moved is not model, run.checkpoint(moved, total)
    run.choices[model.name] = Choice(rounds_trained=0, chosen_round=0, share=1, has_global_head=has_moved)
    report_progress(stage, plan.steps, plan.steps)
    return model


def _with_earlier_head(run: Run, model: LinearHead) -> LinearHead:
    """The journalled steps are of another kind, and cannot be replayed. The head's budget counts as spent."""
    LOGGER.warning("An earlier version began this run, so the head of %s keeps what it has learnt.", model.name)
    run.mechanism.spend(model, "gradient", times=1)
    checkpoint = run.folder / "checkpoints" / model.name
    return model.with_parameters(load_model(checkpoint).parameters) if checkpoint.exists() else model


def stepped(
    model: LinearHead, whitening: Floats, total: Floats, noise_sd: float, patients: float, count_sd: float
) -> LinearHead:
    """`total` and `noise_sd` are in clip norms. If the noise explains the total, this is the same model."""
    kept = shrunk(total, noise_sd, longest=max(patients - SURE_SDS * count_sd, 0))
    if not kept.any():
        return model
    whitening, step = whitening.astype(np.float64), np.zeros((whitening.shape[1], HORIZON_SHAPES.shape[1]))
    step[: len(total)] = GRADIENT_CLIP_NORM * kept @ HORIZON_SHAPES / (patients + PRIOR_PATIENTS)
    return model.with_head_change(whitening @ _keeping_signs(step, whitening, *model.head_signs()))


def shrunk(total: Floats, noise_sd: float, longest: float) -> Floats:
    """James-Stein shrinkage of each shape's column, since most of a true sum lies in the first.

    No true sum is longer than `longest`, which keeps a far draw of large noise from passing for one.
    """
    squares = np.square(total).sum(axis=0)
    beyond_noise = squares - noise_sd**2 * (len(total) + SURE_SDS * np.sqrt(2 * len(total)))
    return total * beyond_noise.clip(0, longest**2) / squares


def _keeping_signs(step: Floats, whitening: Floats, signs: Floats, present: Floats) -> Floats:
    """The nearest whitened step after which the weights keep their signs, by the dual of that projection.

    Cutting the weights off at zero instead would leave the others making up for a change that never happened.
    """
    from scipy.optimize import nnls

    is_signed = signs != 0
    if not is_signed.any():
        return step
    normals = signs[is_signed, None] * whitening[is_signed]
    room = signs[is_signed, None] * present[is_signed] + normals @ step
    root = np.linalg.cholesky(normals @ normals.T + 1e-6 * np.eye(len(normals)))
    pushes = [nnls(root.T, -np.linalg.solve(root, knot), maxiter=100 * len(root))[0] for knot in room.T]
    return step + normals.T @ np.column_stack(pushes)
