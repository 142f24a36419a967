"""The inputs of Floriš 2022: a window of its own width for each feature, on a 15-minute grid."""

from typing import Annotated

import numpy as np
from pydantic import Field

from glucofed.config.settings import Settings
from glucofed.features.insulin import on_board_u
from glucofed.features.logs import amounts_by_age, is_logged
from glucofed.features.recent import around_present, glucose_at_ages
from glucofed.records.channels import Channel
from glucofed.records.timeline import Timeline
from glucofed.records.units import DAY_S, MINUTE_S
from glucofed.utils.arrays import Floats, Ints

GRID_MIN = 15
TYPICAL_CARBS_G, TYPICAL_BOLUS_U, TYPICAL_LONG_DOSE_U, TYPICAL_DAILY_U, TYPICAL_KCAL = 30, 5, 15, 30, 50
# This is assumed when a diary gives no glycaemic load.
MEDIUM_GLYCAEMIC_INDEX = 0.45
SENSITIVITY_DAYS = 6

Width = Annotated[int, Field(ge=0, le=48)]
Switch = Annotated[int, Field(ge=0, le=1)]


class Widths(Settings):
    """Steps of 15 minutes. A feature of width 0 is left out."""

    glucose: int = Field(ge=1, le=48)
    carbs: Width
    glycaemic_load: Width
    bolus: Width
    on_board: Width
    on_board_ahead: Width
    calories: Width
    long_dose: Switch
    daily_insulin: Switch
    hour: Switch

    def used(self) -> dict[str, int]:
        return {name: width for name, width in self if width}

    def __call__(self, timeline: Timeline, origin_s: Ints) -> Floats:
        """Widths are a `Feature`: the windows side by side, each with its oldest step first."""
        return np.column_stack([_window(name, width, timeline, origin_s) for name, width in self.used().items()])


def _window(name: str, width: int, timeline: Timeline, origin_s: Ints) -> Floats:
    edges_min = GRID_MIN * np.arange(width, -1, -1)

    def amounts(channel: Channel, ages_min: Ints = edges_min) -> Floats:
        return amounts_by_age(timeline[channel], origin_s, ages_min)

    match name:
        case "glucose":
            return around_present(glucose_at_ages(timeline, origin_s, edges_min[1:]))
        case "carbs":
            return amounts(Channel.CARBS) / TYPICAL_CARBS_G
        case "glycaemic_load":
            logged = is_logged(timeline[Channel.GLYCAEMIC_LOAD], origin_s)[:, None]
            as_carbs = np.where(
                logged, amounts(Channel.GLYCAEMIC_LOAD) / MEDIUM_GLYCAEMIC_INDEX, amounts(Channel.CARBS)
            )
            return as_carbs / TYPICAL_CARBS_G
        case "bolus":
            return amounts(Channel.BOLUS) / TYPICAL_BOLUS_U
        case "on_board":
            return on_board_u(timeline, origin_s, -edges_min[1:]) / TYPICAL_BOLUS_U
        case "on_board_ahead":
            return on_board_u(timeline, origin_s, edges_min[-2::-1]) / TYPICAL_BOLUS_U
        case "calories":
            return amounts(Channel.CALORIES) / TYPICAL_KCAL
        case "long_dose":
            doses = timeline[Channel.LONG_INSULIN]
            return np.append(0, doses.value)[doses.count_until(origin_s)] / TYPICAL_LONG_DOSE_U
        case "daily_insulin":
            span_min = np.array([SENSITIVITY_DAYS * DAY_S // MINUTE_S, 0])
            return amounts(Channel.BOLUS, span_min) / SENSITIVITY_DAYS / TYPICAL_DAILY_U
    return 2 * (timeline.local_s(origin_s) % DAY_S) / DAY_S - 1
