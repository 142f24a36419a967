"""Networks that also see the patient's physiological states, after Amutha et al.

The network federates. The physiology is its member, which each patient fits and keeps.
"""

from dataclasses import dataclass, replace
from typing import Self, cast

import numpy as np
from torch import nn

from glucofed.errors import GlucofedError
from glucofed.features.recent import recent_steps
from glucofed.features.split import TrainingData
from glucofed.features.windows import HORIZONS_MIN, Feature
from glucofed.models.base import Members
from glucofed.models.comparison import compare
from glucofed.models.horizons import TYPICAL_CHANGE_MG_DL
from glucofed.models.hybrid.physiology import STATE_COUNT, PhysiologyForecaster, StatesAndPath
from glucofed.models.networks.recurrent import CONTEXT_WIDTH, RecurrentForecaster, context
from glucofed.models.networks.sequences import TemporalConvolutions
from glucofed.records.timeline import Timeline
from glucofed.utils.arrays import Floats, Ints

# The network also sees the physiological model's own forecast, at every half hour.
SHOWN = np.flatnonzero(HORIZONS_MIN % 30 == 0)
MAX_INPUT = 10


@dataclass(frozen=True)
class ContextWithStates:
    course: StatesAndPath

    def __call__(self, timeline: Timeline, origin_s: Ints) -> Floats:
        course = self.course(timeline, origin_s)
        physiology = np.column_stack(
            [course[:, :STATE_COUNT], course[:, STATE_COUNT + SHOWN] / TYPICAL_CHANGE_MG_DL[SHOWN]]
        )
        return np.column_stack([context(timeline, origin_s), physiology.clip(-MAX_INPUT, MAX_INPUT)])


@dataclass(frozen=True, eq=False)
class Hybrid(RecurrentForecaster):
    has_members = True
    context_width = CONTEXT_WIDTH + STATE_COUNT + len(SHOWN)

    def __post_init__(self) -> None:
        super().__post_init__()
        if [member.name for member in self.members] != [PhysiologyForecaster.name]:
            raise GlucofedError(f"The model '{self.name}' takes physiology as its one member.")

    def features(self) -> tuple[Feature, ...]:
        return recent_steps, ContextWithStates(cast(PhysiologyForecaster, self.members[0]).course)

    def adapt(self, data: TrainingData, seed: int, personal_members: Members) -> Self:
        """The weights were trained with each patient's own physiology, which stays even if fine-tuning is rejected."""
        untuned = replace(self, members=personal_members)
        tuned = super(Hybrid, untuned).adapt(data, seed, ())
        return tuned if compare(tuned, untuned, data.validation).is_better() else untuned


class HybridLstm(Hybrid):
    """`lstm`, with the physiological states as further inputs."""

    name = "hybrid_lstm"
    core = nn.LSTM


class HybridGru(Hybrid):
    """`gru`, with the physiological states as further inputs."""

    name = "hybrid_gru"
    core = nn.GRU


class HybridTcn(Hybrid):
    """`tcn`, with the physiological states as further inputs."""

    name = "hybrid_tcn"
    core = TemporalConvolutions
