"""How the network for a low tonight is trained, and how it does on a cohort that it never saw."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Annotated, NamedTuple

import numpy as np
import torch
import typer

from glucofed.evaluation.nights import NightScore, night_calibration, night_score, night_totals
from glucofed.features.night import NIGHT_S, NIGHT_SIGNS, has_a_day, is_asked, low_follows, night_inputs
from glucofed.features.split import split_in_time
from glucofed.features.windows import Windows, all_windows
from glucofed.models.night import WEIGHTS_FILE
from glucofed.privacy.sums import Sum, add_up
from glucofed.records.channels import Channel
from glucofed.records.timeline import Timeline
from glucofed.utils.arrays import Arrays, Floats, Mask, to_safetensors
from glucofed.utils.files import write_bytes
from glucofed.utils.terminal import print_table
from starter.cohorts import COHORTS, TYPE_2, read_public
from starter.recipe import SEED, varied

UNITS, INPUT_DROPOUT = 64, 0.15
STEPS, BATCH_SIZE, LEARNING_RATE, WEIGHT_DECAY = 2500, 256, 0.004, 0.05
# The question is put at every hour, which gives far more examples. Those of the evening are drawn this much more often.
EVENING_WEIGHT = 4
# Neighbouring windows are nearly alike.
KEEP_ONE_IN = 3
# Some records are also used with smaller swings. Otherwise the network could only guess at a calm trace.
CALM_ONE_IN = 5


class Examples(NamedTuple):
    rows: Floats
    is_low: Mask
    is_evening: Mask


class NightNetwork(torch.nn.Module):
    """`night_log_odds` computes the same without torch."""

    def __init__(self) -> None:
        super().__init__()
        self.signs = torch.from_numpy(NIGHT_SIGNS)
        self.hidden, self.last = torch.nn.Linear(int((NIGHT_SIGNS == 0).sum()), UNITS), torch.nn.Linear(UNITS, 1)
        self.direct = torch.nn.Parameter(torch.zeros(len(NIGHT_SIGNS)))

    def forward(self, rows: torch.Tensor) -> torch.Tensor:
        free = torch.nn.functional.dropout(rows[:, self.signs == 0], INPUT_DROPOUT, self.training)
        log_odds: torch.Tensor = self.last(torch.nn.functional.silu(self.hidden(free)))[:, 0] + rows @ self.direct
        return log_odds


def examples_of(timelines: Sequence[Timeline]) -> list[Examples]:
    """From the first 70% of each record. A night must end within that part too."""
    parts, rng = varied(timelines), np.random.default_rng(SEED)
    parts += [_calmed(part, rng.uniform()) for part in parts[::CALM_ONE_IN]]
    known = (part.select(part.is_recorded_for(NIGHT_S) & has_a_day(part)) for part in parts)
    samples = (part.select(slice(None, None, KEEP_ONE_IN)) for part in known if len(part))
    return [Examples(part.feature(night_inputs), low_follows(part), is_asked(part)) for part in samples]


def _calmed(windows: Windows, share: float) -> Windows:
    timeline, glucose = windows.timeline, windows.timeline.glucose
    calm = replace(glucose, value=share * glucose.value + (1 - share) * np.median(glucose.value))
    return Windows(replace(timeline, channels={**timeline.channels, Channel.GLUCOSE: calm}), windows.origin_s)


def train_night(examples: Sequence[Examples], steps: int = STEPS) -> Arrays:
    rows, is_low, is_evening = map(np.concatenate, zip(*examples, strict=True))
    chances = np.where(is_evening, EVENING_WEIGHT, 1)
    torch.manual_seed(SEED)
    network = NightNetwork()
    optimizer = torch.optim.AdamW(network.parameters(), weight_decay=WEIGHT_DECAY)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, LEARNING_RATE, total_steps=steps)
    for batch in np.random.default_rng(SEED).choice(len(rows), (steps, BATCH_SIZE), p=chances / chances.sum()):
        optimizer.zero_grad()
        log_odds, lows = network(torch.from_numpy(rows[batch])), torch.from_numpy(is_low[batch]).float()
        torch.autograd.backward(torch.nn.functional.binary_cross_entropy_with_logits(log_odds, lows))
        optimizer.step()
        schedule.step()
        network.direct.data[network.direct * network.signs < 0] = 0
    return {name: tensor.numpy() for name, tensor in network.state_dict().items()}


def main(folder: Annotated[Path, typer.Argument(help="The folder of the public cohorts.")]) -> None:
    """Train the network on all the cohorts. Then leave each out in turn, and score on it."""
    cohorts = {name: read_public(folder, name) for name in (*COHORTS, TYPE_2)}
    examples = {name: examples_of(cohorts[name]) for name in COHORTS}
    rows = []
    for name, timelines in cohorts.items():
        weights = train_night(_without(examples, name))
        rows.append([name, *_scores(timelines, weights)])
    # The last of them has learnt from all five.
    write_bytes(WEIGHTS_FILE, to_safetensors(weights))
    WEIGHTS_FILE.chmod(0o644)
    whole, test = ["Nights", "AUC", "Stated, %", "Lows, %"], ["Test nights", "AUC", "Recalibrated, %", "Lows, %"]
    print_table(["Never saw", *whole, *test], rows)


def _without(examples: Mapping[str, Sequence[Examples]], left_out: str) -> list[Examples]:
    return [part for name, parts in examples.items() if name != left_out for part in parts]


def _scores(timelines: Sequence[Timeline], weights: Arrays) -> list[str]:
    """Of the whole records, and of their test parts once the parts before them have recalibrated it, as in a run."""

    def totals(parts: Sequence[Windows], calibration: Floats | None = None) -> Arrays:
        return add_up(Sum(night_totals(part, calibration, weights), 1) for part in parts).arrays

    splits = list(map(split_in_time, timelines))
    calibration = night_calibration(totals([all_windows(split.training_data.train.timeline) for split in splits]))
    whole, test = totals(list(map(all_windows, timelines))), totals([split.test for split in splits], calibration)
    return [*_cells(night_score(whole)), *_cells(night_score(test))]


def _cells(score: NightScore | None) -> list[str]:
    assert score is not None
    return [f"{score.nights:,}", f"{score.auc:.3f}", f"{score.stated_percent:.1f}", f"{score.observed_percent:.1f}"]


if __name__ == "__main__":
    typer.run(main)
