"""The evaluation under noise. Most of its budget goes to two figures: the gain, and the personal model's RMSE.

Each array is limited on its own, so that a patient with unusual errors still gives their whole gain.
"""

import math
from collections.abc import Sequence

import numpy as np

from glucofed.evaluation.gain import Gain
from glucofed.evaluation.scores import HEADLINE_HORIZON_MIN, PERSISTENCE, STAYING_OUT, NoisedScore, Scored
from glucofed.features.windows import SCORED_HORIZONS_MIN
from glucofed.models.bound import Bound, Estimate
from glucofed.utils.arrays import Arrays, Floats

HEADLINE = SCORED_HORIZONS_MIN.index(HEADLINE_HORIZON_MIN)
# Typical values in public cohorts at the scored horizons.
USUAL_RMSE_MG_DL = np.array([20.0, 32.0, 42.0, 46.0])
USUAL_PERSISTENCE_RMSE_MG_DL = np.array([25.0, 40.0, 55.0, 65.0])
# The level is the personal model's RMSE at the headline horizon. It counts up to this far from the usual one.
LEVEL_CLIP_MG_DL = 20.0
# The rest is what the level leaves unexplained of each score. It counts up to this share of a usual one, on average.
REST_CLIP_SHARE = 0.15
# Each array's share of the squared length of a patient's contribution, and so of the evaluation's budget.
GAIN_SHARE, LEVEL_SHARE, REST_SHARE = 0.5, 0.35, 0.15
# Few patients differ from staying out by more than this, if the run began with the starter model.
GAIN_CLIP_MG_DL = 3.0
# The widening multiplies the clip of the gain, and its root those of the level and the rest.
MAX_WIDENING = 10.0
# If gains are skewed, clipping moves their mean by up to about this share of their mean square, both in clips.
SKEW_BIAS = 0.15
# Of the usual RMSE. At 60 minutes that is 5 mg/dL.
MAX_KNOWN_NOISE_SHARE = 0.16
SDS_OF_95_PERCENT = 1.96


def clip_widening(patients: float, noise_sd: float) -> float:
    """More patients afford wider clips, so that their bias falls along with the noise, which is in clip norms."""
    return float(np.clip(math.sqrt(patients) / noise_sd / GAIN_CLIP_MG_DL, 1, MAX_WIDENING))


def score_bounds(scored: Sequence[Scored], widening: float) -> dict[str, Bound]:
    usual, rest_scale = usual_rmse(scored), REST_CLIP_SHARE * math.sqrt(widening / REST_SHARE)
    gain = {"gain_terms": Bound(np.zeros(2), GAIN_SHARE**-0.5)} if STAYING_OUT in scored else {}
    return gain | {
        "rmse_level": Bound(np.array(USUAL_RMSE_MG_DL[HEADLINE]), LEVEL_CLIP_MG_DL * math.sqrt(widening / LEVEL_SHARE)),
        "rmse_rest": Bound(np.zeros(usual.shape), rest_scale * usual * math.sqrt(usual.size)),
    }


def usual_rmse(scored: Sequence[Scored]) -> Floats:
    is_persistence = [[name == PERSISTENCE[0]] for name, _ in scored]
    return np.where(is_persistence, USUAL_PERSISTENCE_RMSE_MG_DL, USUAL_RMSE_MG_DL)


def score_terms(rmse: Floats, scored: Sequence[Scored], widening: float) -> Arrays:
    """One patient's arrays, from their table of models by horizons. The personal model is the last."""
    usual, usual_level = usual_rmse(scored), USUAL_RMSE_MG_DL[HEADLINE]
    reach_mg_dl = LEVEL_CLIP_MG_DL * math.sqrt(widening)
    level = np.clip(rmse[-1, HEADLINE], usual_level - reach_mg_dl, usual_level + reach_mg_dl)
    rest = rmse - usual * level / usual_level
    excess = np.sqrt(np.square(rest / usual).mean() / widening) / REST_CLIP_SHARE
    terms = {"rmse_level": np.array(level), "rmse_rest": rest / max(excess, 1)}
    if STAYING_OUT in scored:
        gain_mg_dl = rmse[scored.index(STAYING_OUT), HEADLINE] - rmse[-1, HEADLINE]
        gain = np.clip(gain_mg_dl / (GAIN_CLIP_MG_DL * widening), -1, 1)
        # The second term tells the spread. The pair is never longer than the greatest gain, so it adds no noise.
        terms["gain_terms"] = np.array([gain, 1 - gain**2])
    return terms


def fewest_patients(total: Arrays) -> float:
    """The gain's second term is at most 1 for each patient, so its sum corrects a count that noise made too low."""
    return float(total["gain_terms"][1]) / math.sqrt(GAIN_SHARE) if "gain_terms" in total else 0.0


def noised_gain(terms: Estimate, widening: float, patients: float, count_sd: float) -> Gain:
    """The interval covers the noise of the sum and of the count, the spread over patients, and the clipping.

    Clipping pulls a mean towards zero by about the share of patients whom it cuts, and the mean of the second term is
    at most the share of the others. So an end is stretched away from zero by that, or is open if noise hides it.
    """
    (mean, uncut), sd, count_error = map(float, terms.mean), float(np.max(terms.noise_sd)), count_sd / patients
    # A spread that is too low would narrow the interval, so a likely high one is taken.
    variance = np.clip(1 - uncut + math.hypot(sd, count_error) / 2, 0, 1)
    margin = SDS_OF_95_PERCENT * math.sqrt(sd**2 + variance / patients) + SKEW_BIAS * max(min(1 - uncut, 1), 0)
    mean, clip_mg_dl = float(np.clip(mean, -1, 1)), GAIN_CLIP_MG_DL * widening

    def end(side: int) -> float | None:
        reach = mean + side * margin
        if reach * side < 0:
            return clip_mg_dl * reach / (1 + SDS_OF_95_PERCENT * count_error)
        return clip_mg_dl * reach / min(uncut, 1) if uncut > SDS_OF_95_PERCENT * sd else None

    return Gain(
        horizon_min=HEADLINE_HORIZON_MIN,
        gain_mg_dl=clip_mg_dl * mean,
        lower=end(-1),
        upper=end(1),
        patients_gaining=None,
        clip_mg_dl=clip_mg_dl,
    )


def rmse_table(
    estimates: dict[str, Estimate], scored: Sequence[Scored], gain: Gain | None, count_error: float
) -> tuple[Floats, Floats]:
    """The scores and the standard deviations of their noise. `count_error` is that of the count, as a share of it."""
    level, rest, usual = estimates["rmse_level"], estimates["rmse_rest"], usual_rmse(scored)
    pattern, rest_mg_dl, rest_sd = usual / level.bound.centre, rest.mean.copy(), rest.noise_sd * np.ones(usual.shape)
    # These two are known better without their rest.
    rest_mg_dl[-1, HEADLINE] = rest_sd[-1, HEADLINE] = 0
    if gain is not None:
        place = scored.index(STAYING_OUT), HEADLINE
        assert gain.clip_mg_dl is not None
        rest_mg_dl[place], rest_sd[place] = gain.gain_mg_dl, gain.clip_mg_dl * estimates["gain_terms"].noise_sd
    rmse = pattern * level.mean + rest_mg_dl
    return rmse, np.sqrt((pattern * level.noise_sd) ** 2 + rest_sd**2 + ((rmse - usual) * count_error) ** 2)


def noised_scores(rmse: Floats, noise_sd: Floats, scored: Sequence[Scored]) -> list[NoisedScore]:
    share = noise_sd / usual_rmse(scored)
    return [
        NoisedScore(
            model=model,
            variant=variant,
            horizon_min=horizon,
            rmse=max(rmse[row, column], 0),
            rmse_noise_sd=noise_sd[row, column],
            is_known=bool(share[row, column] <= MAX_KNOWN_NOISE_SHARE),
        )
        for column, horizon in enumerate(SCORED_HORIZONS_MIN)
        for row, (model, variant) in enumerate(scored)
    ]
