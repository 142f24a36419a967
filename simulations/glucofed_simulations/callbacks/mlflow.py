"""`mlflow=DIR`: each run is recorded in the experiment `glucofed`, in an SQLite database in that folder."""

import logging
import os
import time
import warnings
from pathlib import Path
from typing import Any

from glucofed.config.compose import flattened
from glucofed.utils.files import make_folder, open_file
from glucofed_simulations.callbacks.base import Callback, final_scores, run_name

EXPERIMENT, DATABASE = "glucofed", "mlflow.db"


class MLflow(Callback):
    def __init__(self, folder: Path) -> None:
        self._folder = folder

    def on_run_start(self, settings: dict[str, Any]) -> None:
        # MLflow would report its use to its makers.
        os.environ["MLFLOW_DISABLE_TELEMETRY"] = "true"
        from mlflow import MlflowClient
        from mlflow.entities import Param

        make_folder(self._folder)
        open_file(self._folder / DATABASE, "ab").close()  # MLflow would make it readable by others.
        logging.getLogger("mlflow.store.db.utils").setLevel(logging.WARNING)
        with warnings.catch_warnings(action="ignore"):  # They are about MLflow's own use of SQLAlchemy.
            self._client = client = MlflowClient(f"sqlite:///{self._folder / DATABASE}")
        known = client.get_experiment_by_name(EXPERIMENT)
        artifacts = (self._folder / "artifacts").as_uri()
        experiment = known.experiment_id if known else client.create_experiment(EXPERIMENT, artifacts)
        self._run, self._round = client.create_run(experiment, run_name=run_name(settings)).info.run_id, 0
        client.log_batch(self._run, params=[Param(name, str(value)) for name, value in flattened(settings).items()])

    def on_round_end(self, round: int, metrics: dict[str, float]) -> None:
        self._round = round
        self._add(metrics)

    def on_run_end(self, metrics: dict[str, Any] | None, folder: Path) -> None:
        if metrics:
            self._client.set_tag(self._run, "synthetic", metrics["synthetic"])
            self._add(final_scores(metrics))
        self._client.set_terminated(self._run, "FINISHED" if metrics else "FAILED")

    def _add(self, values: dict[str, float]) -> None:
        from mlflow.entities import Metric

        now_ms = round(1000 * time.time())
        self._client.log_batch(self._run, [Metric(name, value, now_ms, self._round) for name, value in values.items()])
