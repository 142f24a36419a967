"""`tensorboard=DIR`: each run gets a sub-folder of events."""

from itertools import count
from pathlib import Path
from typing import Any

from glucofed.utils.files import close_contents, make_folder
from glucofed_simulations.callbacks.base import Callback, final_scores, run_name


class TensorBoard(Callback):
    def __init__(self, folder: Path) -> None:
        self._folder = folder

    def on_run_start(self, settings: dict[str, Any]) -> None:
        from torch.utils.tensorboard import SummaryWriter

        # A run that replaces another must not continue its curves.
        folders = (self._folder / (run_name(settings) + f"-{number}" * (number > 1)) for number in count(1))
        folder = next(candidate for candidate in folders if not candidate.exists())
        make_folder(folder)
        self._writer, self._round = SummaryWriter(folder), 0
        close_contents(folder)

    def on_round_end(self, round: int, metrics: dict[str, float]) -> None:
        self._round = round
        self._add(metrics)

    def on_run_end(self, metrics: dict[str, Any] | None, folder: Path) -> None:
        if metrics:
            prefix = "synthetic/" * metrics["synthetic"]
            self._add({prefix + name: value for name, value in final_scores(metrics).items()})
        self._writer.close()

    def _add(self, values: dict[str, float]) -> None:
        for name, value in values.items():
            self._writer.add_scalar(name, value, self._round)
        self._writer.flush()
