"""What a run found, in plain words."""

import math
from typing import NamedTuple

from glucofed.evaluation.alerts import Alerts, AlertScore
from glucofed.evaluation.gain import Gain
from glucofed.evaluation.scores import (
    ALONE,
    HEADLINE_HORIZON_MIN,
    OWN_ARX,
    PERSISTENCE,
    STAYING_OUT,
    NoisedScore,
    Score,
    Scored,
)
from glucofed.groups.measures import Summary
from glucofed.metrics import Metrics
from glucofed.reports.cells import cell
from glucofed.reports.group_words import everyone
from glucofed.reports.training import start_words

# A smaller difference would not show in the figures that the sentence gives.
NO_DIFFERENCE_MG_DL = 0.005
UNKNOWN = "unknown"

REFERENCE_WORDS = {STAYING_OUT: "staying out", OWN_ARX: "each patient's own ARX", PERSISTENCE: "persistence"}
VALIDATED_WORDS = {"global": "untouched", "personal": "adapted"}
ALERT_METHODS = {"model": "Model", "trend": "Linear trend"}
ALERT_HEADER = ("Alerts", "Lows found", "Alerts that were true", "False per day", "Minutes of warning")

Compared = tuple[str, str]


class Answer(NamedTuple):
    question: str
    words: str


def answers(metrics: Metrics) -> list[Answer]:
    """Empty if the run has only one comparison, which `verdict` gives."""
    if metrics.is_validation or metrics.reference != STAYING_OUT or metrics.alone == "staying_out":
        return []
    subject = f"the federated {metrics.model} model" if metrics.federated else f"the {metrics.model} model"
    return [
        Answer(f"What did federating gain over {metrics.model} alone?", _over_alone(metrics)),
        Answer(
            "How does it compare with the best that one can have alone?",
            _outcome(metrics, subject, STAYING_OUT) + _better_alone(metrics),
        ),
    ]


def verdict(metrics: Metrics) -> str:
    """The gain over staying out. A run that did not score that is compared with each patient's own ARX."""
    if metrics.is_validation:
        return _validated(metrics)
    return _outcome(metrics, "joining" if metrics.federated else "a model that does not federate", metrics.reference)


def verdict_note(metrics: Metrics) -> str:
    """Which of the two questions the verdict answers."""
    if metrics.is_validation and metrics.start == "starter" and metrics.reference == STAYING_OUT:
        return "The adapted starter model is what staying out means, so its gain is zero by definition."
    if metrics.is_validation:
        return _outcome(metrics, "the adapted model", metrics.reference)
    if metrics.reference == STAYING_OUT:
        return (
            f"Staying out is {metrics.model} alone, and stands for the best that one can have alone, so this answers "
            f"both questions.{_better_alone(metrics)}"
        )
    if not metrics.federated:
        return ""
    return "This mixes the gain of federating with the difference of two models. evaluate.staying_out=true parts them."


def reference_words(metrics: Metrics, reference: Scored) -> str:
    return f"{metrics.model} alone" if reference == ALONE else REFERENCE_WORDS[reference]


def _validated(metrics: Metrics) -> str:
    whole = everyone(metrics)

    def error(variant: str, measure: str) -> str:
        found = whole.measures.get(measure, Summary()) if whole else Summary()
        if found.mean is not None and found.lower is not None and found.upper is not None:
            return f"{found.mean:.2f} mg/dL (95% interval: {found.lower:.2f} to {found.upper:.2f})"
        return f"{rmse_words(metrics.score(metrics.model, variant, HEADLINE_HORIZON_MIN))} mg/dL"

    is_estimate = isinstance(metrics.score(metrics.model, "personal", HEADLINE_HORIZON_MIN), NoisedScore)
    patients = f"{'about ' * is_estimate}{metrics.patients} {'synthetic ' * metrics.synthetic}patient"
    return (
        f"For {patients}{'s' * (metrics.patients > 1)}, {start_words(metrics)} had an RMSE at {HEADLINE_HORIZON_MIN} "
        f"minutes of {error('global', 'untouched_rmse_mg_dl')} untouched, and {error('personal', 'rmse_mg_dl')} "
        "once adapted to each patient."
    )


def _over_alone(metrics: Metrics) -> str:
    if ALONE in metrics.scored:
        return _outcome(metrics, "joining", ALONE)
    if not metrics.federated:
        return f"Nothing: {metrics.model} does not federate, so each patient fitted it alone."
    if metrics.alone == "hidden":
        return "That is not known. Under differential privacy, measuring it would take budget from the next answer."
    if metrics.alone == "over_limit":
        return (
            f"That is not known. Training {metrics.model} alone would take more batches than a site allows by default. "
            "Lower alone_steps to measure it."
        )
    return "That was not measured. A run with evaluate.alone=true measures it."


def _better_alone(metrics: Metrics) -> str:
    """Staying out is named beforehand, so that the test part chooses nothing. Another model may have beaten it."""
    alone = [metrics.score(*row, HEADLINE_HORIZON_MIN) for row in metrics.scored if row[1] == "local"]
    best = min(alone, key=lambda score: score.rmse)
    margin = metrics.score(*STAYING_OUT, HEADLINE_HORIZON_MIN).rmse - best.rmse
    if isinstance(best, NoisedScore) or margin < 2 * NO_DIFFERENCE_MG_DL:
        return ""
    words = reference_words(metrics, (best.model, best.variant))
    return f" In this run {words} did better than staying out, with {best.rmse:.2f} mg/dL."


def _outcome(metrics: Metrics, subject: str, against: Scored) -> str:
    personal, alone = (metrics.score(*row, HEADLINE_HORIZON_MIN) for row in ((metrics.model, "personal"), against))
    opening = f"On synthetic data, {subject}" if metrics.synthetic else subject[0].upper() + subject[1:]
    reference = f"{reference_words(metrics, against)} at {HEADLINE_HORIZON_MIN} minutes"
    own = f"The {personal_word(metrics)} {metrics.model} model"
    if isinstance(personal, NoisedScore):
        noised = _headline_gain(metrics)
        if noised is None:
            return f"{opening} {_noised_outcome(personal, own, alone.rmse, reference)}"
        return f"{opening} {_noised_gain_outcome(noised, reference)}{_noised_level(personal, own)}"
    gain = round(alone.rmse, 2) - round(personal.rmse, 2)
    if abs(gain) < NO_DIFFERENCE_MG_DL:
        outcome = f"gained nothing over {reference}"
    else:
        share = f" ({100 * abs(gain) / alone.rmse:.1f}%)" if alone.rmse >= NO_DIFFERENCE_MG_DL else ""
        outcome = _gained_or_lost(gain, f"{abs(gain):.2f} mg/dL{share}", reference)
    known = _headline_gain(metrics, against)
    better = known.patients_gaining if known else personal.patients_beating_own_arx
    return (
        f"{opening} {outcome}{_interval(known)}. {own} had an RMSE of "
        f"{personal.rmse:.2f} mg/dL against {alone.rmse:.2f}, and did better for {better} of "
        f"{personal.patients} patient{'s' * (personal.patients > 1)}."
    )


def brief_gain(metrics: Metrics) -> str:
    """The verdict's figure, for a table."""
    personal, alone = (
        metrics.score(*each, HEADLINE_HORIZON_MIN) for each in ((metrics.model, "personal"), metrics.reference)
    )
    gain, over = (
        round(alone.rmse, 2) - round(personal.rmse, 2),
        "" if metrics.reference == STAYING_OUT else " over own ARX",
    )
    known = _headline_gain(metrics)
    if isinstance(personal, NoisedScore) and known is not None:
        return "Hidden by the noise" if is_drowned(known) else f"{known.gain_mg_dl:+z.2f} ({interval_words(known)})"
    if isinstance(personal, NoisedScore):
        return (
            f"{gain:+.1f} ± {_noise_margin(personal):.1f} of noise{over}"
            if personal.is_known
            else "Hidden by the noise"
        )
    interval = "" if known is None or known.lower is None else f" ({known.lower:+.2f} to {known.upper:+.2f})"
    return f"{gain:+.2f}{interval}{over}"


def _headline_gain(metrics: Metrics, against: Scored = STAYING_OUT) -> Gain | None:
    gains = metrics.gain_over_alone if against == ALONE else metrics.gain_over_staying_out
    return next((gain for gain in gains if gain.horizon_min == HEADLINE_HORIZON_MIN), None)


def _noise_margin(personal: NoisedScore) -> float:
    return 2 * math.sqrt(2) * personal.rmse_noise_sd


def _gained_or_lost(gain: float, amount: str, reference: str) -> str:
    return f"gained {amount} over {reference}" if gain > 0 else f"lost {amount} against {reference}"


def _interval(gain: Gain | None) -> str:
    if gain is None or gain.lower is None or gain.upper is None or gain.lower == gain.upper:
        return ""
    chance = ", so it may be chance" if gain.lower <= 0 <= gain.upper else ""
    return f" (95% interval of the gain: {gain.lower:.2f} to {gain.upper:.2f}{chance})"


def is_drowned(gain: Gain) -> bool:
    return gain.lower is None and gain.upper is None


def interval_words(gain: Gain) -> str:
    if gain.lower is None:
        return "-" if gain.upper is None else f"{gain.upper:z.2f} or less"
    return f"{gain.lower:z.2f} or more" if gain.upper is None else f"{gain.lower:z.2f} to {gain.upper:z.2f}"


def _drowned(figure: str) -> str:
    return (
        f"cannot be judged from this run: the noise drowns the {figure} at {HEADLINE_HORIZON_MIN} minutes. "
        "Use more patients, or a greater epsilon."
    )


def _noised_gain_outcome(gain: Gain, reference: str) -> str:
    if is_drowned(gain):
        return _drowned("gain")
    interval = f"95% interval of the gain, with the noise: {interval_words(gain)}"
    if (gain.lower or 0) <= 0 <= (gain.upper or 0):
        return f"made no clear difference against {reference}: a gain of {gain.gain_mg_dl:z.2f} mg/dL ({interval})."
    # An open end means that most patients reached the clip, so the mean says too little.
    amount = f"about {abs(gain.gain_mg_dl):.2f} mg/dL" if gain.lower and gain.upper else "clearly"
    return f"{_gained_or_lost(gain.gain_mg_dl, amount, reference)} ({interval})."


def _noised_level(personal: NoisedScore, own: str) -> str:
    level = f"an RMSE of {personal.rmse:.1f} mg/dL, give or take {2 * personal.rmse_noise_sd:.1f}"
    return f" {own} had {level}." if personal.is_known else ""


def _noised_outcome(personal: NoisedScore, own: str, alone_rmse: float, reference: str) -> str:
    """For a run that sent no gain of its own."""
    if not personal.is_known:
        return _drowned("RMSE")
    gain, margin = alone_rmse - personal.rmse, _noise_margin(personal)
    if abs(gain) <= margin:
        outcome = f"made no difference that shows through the noise, and so no clear gain over {reference}"
    else:
        outcome = _gained_or_lost(gain, f"about {abs(gain):.1f} mg/dL", reference)
    return (
        f"{outcome}. {own} had an RMSE of {personal.rmse:.1f} mg/dL against "
        f"{alone_rmse:.1f}, each give or take {2 * personal.rmse_noise_sd:.1f}."
    )


def rmse_words(score: Score | NoisedScore) -> str:
    """A noised score comes with two standard deviations of its noise."""
    if isinstance(score, Score):
        return f"{score.rmse:.2f}"
    return f"{score.rmse:.1f} ± {2 * score.rmse_noise_sd:.1f}" if score.is_known else UNKNOWN


def privacy_notice(metrics: Metrics) -> str:
    privacy = metrics.privacy
    if privacy.mode == "none":
        return "No secure aggregation or differential privacy: the coordinator saw each site's sums."
    if privacy.mode == "secure":
        return "Secure aggregation: the coordinator saw only totals over the sites, without noise."
    scores = "are the simulation's exact ones, outside that guarantee" if metrics.exact_scores else "carry its noise"
    return (
        f"Differential privacy: this run spent epsilon {privacy.epsilon:g} at delta {privacy.delta:g} of each "
        f"patient's privacy. The scores here {scores}."
    )


def alert_rows(alerts: Alerts) -> list[list[str]]:
    def cells(score: AlertScore) -> list[str]:
        figures = (score.recall_percent, score.precision_percent, score.false_per_day, score.warning_min)
        return list(map(cell, ("{:.0f}%", "{:.0f}%", "{:.2f}", "{:.0f}"), figures))

    return [[title, *cells(getattr(alerts, name))] for name, title in ALERT_METHODS.items()]


def figure_or_dash(form: str, figure: float | None) -> str:
    return "-" if figure is None or math.isnan(figure) else form.format(figure)


def headline_models(metrics: Metrics) -> list[Compared]:
    baselines = dict.fromkeys((PERSISTENCE, OWN_ARX, metrics.reference, *[ALONE] * (ALONE in metrics.scored)))
    return [*baselines, (metrics.model, "global"), (metrics.model, "personal")]


def compared_models(metrics: Metrics) -> list[Compared]:
    """The baselines, then any members, then the run's model. Persistence is the same in every variant."""
    members = [name for name in metrics.fell_back_to_global if name not in (metrics.model, PERSISTENCE[0])]
    *baselines, shared, personal = headline_models(metrics)
    return [*baselines, *((name, variant) for name in members for variant in ("global", "personal")), shared, personal]


def personal_word(metrics: Metrics) -> str:
    return "adapted" if metrics.is_validation else "personal"


def run_label(metrics: Metrics, compared: Compared) -> str:
    model, variant = compared
    return label(model, VALIDATED_WORDS.get(variant, variant) if metrics.is_validation else variant)


def label(model: str, variant: str) -> str:
    names: dict[Compared, str] = {
        PERSISTENCE: "Persistence",
        OWN_ARX: "Own ARX",
        STAYING_OUT: "Staying out",
        ALONE: "Same model alone",
    }
    return names.get((model, variant), f"{variant.capitalize()} {model}")
