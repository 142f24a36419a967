"""What a simulation tells its callbacks."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from copy import deepcopy
from pathlib import Path
from typing import Any

from glucofed.errors import GlucofedError
from glucofed.metrics import Metrics
from glucofed.utils.progress import LOGGER, RoundEnd, observing_rounds

METHODS = ("on_run_start", "on_round_end", "on_run_end")


class Callback:
    """Subclass it, define any of its methods, and pass an instance to `simulate` or `multirun`.

    They are called in your own process. An exception in one is logged as a warning, and the run goes on.
    """

    def on_run_start(self, settings: dict[str, Any]) -> None:
        """Called before any data is read.

        Args:
            settings: The content of the run's config.yaml.
        """

    def on_round_end(self, round: int, metrics: dict[str, float]) -> None:
        """Called once for each round of each network, as soon as the next exchange has measured its result.

        Args:
            round: The number of the round, from 1.
            metrics: The global model's validation RMSE in mg/dL at each horizon, under names such as
                "mlp/validation_rmse_60". With `privacy=dp` it is empty.
        """

    def on_run_end(self, metrics: dict[str, Any] | None, folder: Path) -> None:
        """Called last, also when the run has failed.

        Args:
            metrics: The content of metrics.json, or `None` if the run has failed.
            folder: The run folder.
        """


@contextmanager
def calling(callbacks: Sequence[Callback], settings: dict[str, Any], out: Path) -> Iterator[None]:
    """The block runs the simulation, and leaves its results in `out`."""

    def round_ended(end: RoundEnd) -> None:
        errors = {f"{end.model}/validation_rmse_{horizon}": rmse for horizon, rmse in end.validation_rmse_mg_dl.items()}
        _call_each(callbacks, "on_round_end", end.number, errors)

    if wrong := [each for each in callbacks if isinstance(each, type) or not any(hasattr(each, m) for m in METHODS)]:
        raise GlucofedError(f"A callback is an instance of a subclass of Callback, and {wrong[0]!r} is none.")
    _call_each(callbacks, "on_run_start", settings)
    metrics = None
    try:
        with observing_rounds(round_ended):
            yield
        metrics = Metrics.read(out).model_dump(mode="json") if callbacks else None
    finally:
        _call_each(callbacks, "on_run_end", metrics, out)


def _call_each(callbacks: Sequence[Callback], method: str, *arguments: Any) -> None:
    for callback in (each for each in callbacks if hasattr(each, method)):
        try:
            getattr(callback, method)(*deepcopy(arguments))
        except Exception as error:
            LOGGER.warning("%s.%s failed: %s: %s", type(callback).__name__, method, type(error).__name__, error)


def final_scores(metrics: dict[str, Any]) -> dict[str, float]:
    """The RMSE of each model on the test part, under names such as "mlp/personal/test_rmse_60"."""
    return {
        f"{score['model']}/{score['variant']}/test_rmse_{score['horizon_min']}": score["rmse"]
        for score in metrics["exact_scores"] or metrics["scores"]
    }


def run_name(settings: dict[str, Any]) -> str:
    """The last two parts of the run folder's path, so that the runs of two sweeps differ."""
    name = "-".join(Path(settings["out"]).expanduser().resolve().parts[1:][-2:])
    return ("synthetic-" if settings["synthetic"]["patients"] else "") + re.sub(r"[^\w.-]", "_", name)
