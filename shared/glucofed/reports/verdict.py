"""What a run found, in plain words."""

import math

from glucofed.evaluation.alerts import Alerts, AlertScore
from glucofed.evaluation.metrics import Metrics
from glucofed.evaluation.scores import OWN_ARX, PERSISTENCE, NoisedScore

HEADLINE_HORIZON_MIN = 60
# A smaller difference would not show in the figures that the sentence gives.
NO_DIFFERENCE_MG_DL = 0.005
# Noise above this hides any result: it is twice what federation gains on a real cohort.
MAX_TELLING_NOISE_MG_DL = 5.0

ALERT_METHODS = {"model": "Model", "trend": "Linear trend"}
ALERT_HEADER = ("Alerts", "Lows found", "Alerts that were true", "False per day", "Minutes of warning")

Compared = tuple[str, str]


def verdict(metrics: Metrics) -> str:
    personal, alone = (metrics.score(*each, HEADLINE_HORIZON_MIN) for each in ((metrics.model, "personal"), OWN_ARX))
    cause = "federation" if metrics.federated else "a model that does not federate"
    opening = f"On synthetic data, {cause}" if metrics.synthetic else cause.capitalize()
    if isinstance(personal, NoisedScore):
        return f"{opening} {_noised_outcome(personal, alone.rmse)}"
    gain = round(alone.rmse, 2) - round(personal.rmse, 2)
    if abs(gain) < NO_DIFFERENCE_MG_DL:
        outcome = "neither gained nor lost"
    else:
        share = f" ({100 * abs(gain) / alone.rmse:.1f}%)" if alone.rmse >= NO_DIFFERENCE_MG_DL else ""
        outcome = f"{'gained' if gain > 0 else 'lost'} {abs(gain):.2f} mg/dL{share}"
    return (
        f"{opening} {outcome} at "
        f"{HEADLINE_HORIZON_MIN} minutes: the personal {metrics.model} model had an RMSE of {personal.rmse:.2f} mg/dL "
        f"against {alone.rmse:.2f} for each patient's own ARX, and did better for "
        f"{personal.patients_beating_own_arx} of {personal.patients} patient{'s' * (personal.patients > 1)}."
    )


def _noised_outcome(personal: NoisedScore, alone_rmse: float) -> str:
    if personal.rmse_noise_sd > MAX_TELLING_NOISE_MG_DL:
        return (
            f"cannot be judged from this run: the noise on each RMSE at {HEADLINE_HORIZON_MIN} minutes is about "
            f"{personal.rmse_noise_sd:.0f} mg/dL. Use more patients, or a greater epsilon."
        )
    gain, margin = alone_rmse - personal.rmse, 2 * math.sqrt(2) * personal.rmse_noise_sd
    outcome = f"{'gained' if gain > 0 else 'lost'} about {abs(gain):.1f} mg/dL"
    return (
        f"{outcome if abs(gain) > margin else 'made no difference that shows through the noise'} at "
        f"{HEADLINE_HORIZON_MIN} minutes: the personal {personal.model} model had an RMSE of {personal.rmse:.1f} mg/dL "
        f"against {alone_rmse:.1f} for each patient's own ARX, each give or take {2 * personal.rmse_noise_sd:.1f}."
    )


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
        return list(map(figure_or_dash, ("{:.0f}%", "{:.0f}%", "{:.2f}", "{:.0f}"), figures))

    return [[title, *cells(getattr(alerts, name))] for name, title in ALERT_METHODS.items()]


def figure_or_dash(form: str, figure: float | None) -> str:
    return "-" if figure is None or math.isnan(figure) else form.format(figure)


def headline_models(model: str) -> list[Compared]:
    return [PERSISTENCE, OWN_ARX, (model, "global"), (model, "personal")]


def compared_models(metrics: Metrics) -> list[Compared]:
    """The baselines, then any members, then the run's model. Persistence is the same in every variant."""
    members = [name for name in metrics.fell_back_to_global if name not in (metrics.model, PERSISTENCE[0])]
    *baselines, shared, personal = headline_models(metrics.model)
    return [*baselines, *((name, variant) for name in members for variant in ("global", "personal")), shared, personal]


def label(model: str, variant: str) -> str:
    names: dict[Compared, str] = {PERSISTENCE: "Persistence", OWN_ARX: "Own ARX"}
    return names.get((model, variant), f"{variant.capitalize()} {model}")
