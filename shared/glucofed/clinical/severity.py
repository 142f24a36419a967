"""The fuzzy severity of Amutha et al., from glucose and weight.

Its rules call a low "very low" severity, so it is a scale of hyperglycaemia alone.
"""

from bisect import bisect_right

import numpy as np

from glucofed.clinical.glycaemia import beyond_limits
from glucofed.config.settings import Settings

# A fuzzy set, as its membership at each corner. It is constant before the first corner and after the last.
Shape = dict[float, int]

# The paper gives where each set begins and ends. A triangle peaks midway.
GLUCOSE_MG_DL: dict[str, Shape] = {
    "very low": {53: 1, 97.5: 0},
    "low": {53: 0, 89: 1, 125: 0},
    "medium": {70: 0, 116.25: 1, 162.5: 0},
    "high": {97.5: 0, 148.75: 1, 200: 0},
    "very high": {125: 0, 200: 1},
}
# The paper's ranges only touch at 60 and 100 kg, where no rule would fire. So the outer sets reach 5 kg further.
WEIGHT_KG: dict[str, Shape] = {
    "underweight": {60: 1, 65: 0},
    "normal": {60: 0, 70: 1, 80: 0},
    "overweight": {70: 0, 85: 1, 100: 0},
    "obese": {95: 0, 100: 1},
}
# The paper gives only the thresholds between the levels. Neighbouring sets cross at them.
SEVERITY: dict[str, Shape] = {
    "very low": {0.2: 1, 0.4: 0},
    "low": {0.2: 0, 0.4: 1, 0.6: 0},
    "medium": {0.4: 0, 0.6: 1, 0.8: 0},
    "high": {0.6: 0, 0.8: 1, 1.0: 0},
    "very high": {0.8: 0, 1.0: 1},
}
THRESHOLDS = (0.3, 0.5, 0.7, 0.9)
# Table II: a rule's severity is that of its glucose set, and weight decides only its yes or no.
RULES = [
    (glucose, weight, glucose == "very high" or (glucose == "high" and weight in ("overweight", "obese")))
    for glucose in GLUCOSE_MG_DL
    for weight in WEIGHT_KG
]
_SCORES = (np.arange(500) + 0.5) / 500
_OUTPUTS = {level: np.interp(_SCORES, [*shape], [*shape.values()]) for level, shape in SEVERITY.items()}


class FiredRule(Settings):
    glucose: str
    weight: str
    severity: str
    prediction: bool
    strength: float


class Severity(Settings):
    """`score` is the centroid, from 0 to 1. Over 250 mg/dL the level is very high whatever the score."""

    level: str
    score: float
    over_250: bool
    weight_kg: float
    rules: list[FiredRule]


def severity(glucose_mg_dl: float, weight_kg: float) -> Severity:
    """Mamdani inference: a rule is as strong as its weaker premise, and clips its conclusion to that."""
    in_glucose, in_weight = _memberships(glucose_mg_dl, GLUCOSE_MG_DL), _memberships(weight_kg, WEIGHT_KG)
    fired = [
        FiredRule(glucose=glucose, weight=weight, severity=glucose, prediction=prediction, strength=strength)
        for glucose, weight, prediction in RULES
        if (strength := min(in_glucose[glucose], in_weight[weight])) > 0
    ]
    joined = np.max([np.minimum(_OUTPUTS[rule.severity], rule.strength) for rule in fired], axis=0)
    score = float(np.average(_SCORES, weights=joined))
    over_250 = bool(beyond_limits(np.array(glucose_mg_dl))["very_high"])
    return Severity(
        level=[*SEVERITY][-1 if over_250 else bisect_right(THRESHOLDS, score)],
        score=score,
        over_250=over_250,
        weight_kg=weight_kg,
        rules=sorted(fired, key=lambda rule: -rule.strength),
    )


def _memberships(value: float, sets: dict[str, Shape]) -> dict[str, float]:
    return {name: float(np.interp(value, [*shape], [*shape.values()])) for name, shape in sets.items()}
