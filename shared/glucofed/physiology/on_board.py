"""The insulin and carbs that have yet to act, by the curves of the Loop project for adults."""

from typing import NamedTuple

import numpy as np

from glucofed.features.insulin import share_on_board
from glucofed.features.logs import is_basal_logged
from glucofed.features.windows import STEP_MIN
from glucofed.records.channels import Channel
from glucofed.records.timeline import Series, Timeline
from glucofed.records.units import DAY_S, HOUR_S, MINUTE_S
from glucofed.utils.arrays import Floats, Ints

STEP_S = STEP_MIN * MINUTE_S
# Neither insulin nor carbs act at once.
DELAY_MIN = 10
INSULIN_ACTS_MIN, INSULIN_PEAK_MIN, CARBS_ACT_MIN = 360, 75, 180
# The rate of absorption rises until the first of these shares of the time, and falls from the second.
ABSORPTION_CORNERS = (0.15, 0.5)
USUAL_BASAL_DAYS = 7

# The age of what was taken in each step, the latest first.
_AGES_MIN = np.arange(STEP_MIN / 2, INSULIN_ACTS_MIN + DELAY_MIN, STEP_MIN)
_INSULIN_LEFT = share_on_board(_AGES_MIN - DELAY_MIN, INSULIN_ACTS_MIN, INSULIN_PEAK_MIN)
_ABSORPTION = np.interp(
    (_AGES_MIN - STEP_MIN / 2 - DELAY_MIN) / CARBS_ACT_MIN, (0, *ABSORPTION_CORNERS, 1), (0, 1, 1, 0)
)
_CARBS_LEFT = 1 - np.cumsum(_ABSORPTION) / np.cumsum(_ABSORPTION)[-1]
ACTS_FOR_S = len(_AGES_MIN) * STEP_S


class OnBoard(NamedTuple):
    time_s: Ints
    # This is negative after a pump has held back more basal insulin than is left of the boluses.
    insulin_u: Floats
    carbs_g: Floats


def on_board(timeline: Timeline, origin_s: int, back_s: int = 0, ahead_s: int = 0) -> OnBoard:
    """At every step around the origin. Nothing after the origin is read, so from there on both only run out."""
    edges_s = _edges_s(origin_s, back_s)
    given_u = np.diff(timeline[Channel.BOLUS].total_until(edges_s)) + _extra_basal_u(timeline, edges_s)
    eaten_g = np.diff(timeline[Channel.CARBS].total_until(edges_s))
    later = np.zeros(ahead_s // STEP_S)
    insulin_u, carbs_g = (
        np.convolve(np.append(taken, later), left, "valid")
        for taken, left in ((given_u, _INSULIN_LEFT), (eaten_g, _CARBS_LEFT))
    )
    return OnBoard(edges_s[len(_AGES_MIN)] + STEP_S * np.arange(len(insulin_u)), insulin_u, carbs_g)


def boluses_on_board_u(boluses: Series, origin_s: int, back_s: int) -> Floats:
    """At every step up to the origin."""
    return np.convolve(np.diff(boluses.total_until(_edges_s(origin_s, back_s))), _INSULIN_LEFT, "valid")


def _edges_s(origin_s: int, back_s: int) -> Ints:
    return origin_s + STEP_S * np.arange(-((back_s + ACTS_FOR_S) // STEP_S), 1)


def _extra_basal_u(timeline: Timeline, edges_s: Ints) -> Floats:
    """The usual basal insulin is taken to hold glucose level. It is that of the same time on the days before."""
    basal = timeline.without_day_totals()[Channel.BASAL]
    days = min(USUAL_BASAL_DAYS, (edges_s[0] - basal.time_s[0]) // DAY_S) if len(basal) else 0
    if days < 1:
        return np.zeros(len(edges_s) - 1)
    today_u, *before_u = np.diff(basal.integral_until(edges_s - DAY_S * np.arange(days + 1)[:, None])) / HOUR_S
    return (today_u - np.median(before_u, axis=0)) * is_basal_logged(timeline, edges_s[1:])
