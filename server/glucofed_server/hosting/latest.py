"""The coordinator's latest model, and the few before it to which it can go back."""

from pathlib import Path
from typing import Literal

from glucofed.config.settings import Settings
from glucofed.errors import GlucofedError
from glucofed.models.provenance import RunId
from glucofed.models.storage import copy_model, load_model
from glucofed.models.trained_on import TrainedOn
from glucofed.utils.files import remove
from glucofed_server.hosting.folder import CoordinatorFolder
from glucofed_server.training.start import LatestModel

KEPT_MODELS = 5


class Promotions(Settings):
    """history.json: the runs whose models have been the latest, the present one last."""

    format: Literal[1] = 1
    runs: tuple[RunId, ...] = ()


class LatestModels:
    """Whoever changes them holds the run lock. `model/` is a copy of the last one, for people and other programs."""

    def __init__(self, folder: CoordinatorFolder) -> None:
        self.folder, self._file = folder, folder.model_history / "history.json"

    def runs(self) -> tuple[str, ...]:
        """Version 0.1.0 kept no history, and its latest model was that of its last finished run."""
        if self._file.exists():
            return Promotions.read_json(self._file).runs
        finished = [run.id for run in self.folder.state.runs() if run.status == "finished"]
        return tuple(finished[-1:]) if self.folder.latest_model.exists() else ()

    def run_id(self) -> str | None:
        return next(reversed(self.runs()), None)

    def model(self) -> LatestModel | None:
        if (run := self.run_id()) is None:
            return None
        home = self._kept(run) if self._file.exists() else self.folder.path
        return LatestModel(run=run, folder=home / "model")

    def start_history(self) -> None:
        """Call this before a run finishes, while `runs` can still tell which one made `model/`."""
        if not self._file.exists():
            for run in (runs := self.runs()):
                _copy(self.folder.path, self._kept(run))
            Promotions(runs=runs).write_json(self._file)

    def promote(self, run: str, run_folder: Path) -> None:
        _copy(run_folder, self._kept(run))
        self._change_to((*(each for each in self.runs() if each != run), run)[-KEPT_MODELS:])

    def roll_back(self) -> str:
        """Returns the run whose model is now the latest."""
        with self.folder.one_run_at_a_time():
            if len(runs := self.runs()) < 2:
                raise GlucofedError("There is no earlier model to go back to.")
            load_model(self._kept(runs[-2]))
            self.folder.audit.record("rollback", run=runs[-2], instead_of=runs[-1])
            self._change_to(runs[:-1])
        return runs[-2]

    def copy_out(self) -> None:
        """Make `model/` the latest model."""
        if self._file.exists() and (run := self.run_id()):
            _copy(self._kept(run), self.folder.path)

    def _change_to(self, runs: tuple[str, ...]) -> None:
        Promotions(runs=runs).write_json(self._file)
        self.copy_out()
        for entry in self.folder.model_history.iterdir():
            if entry.is_dir() and entry.name not in runs:
                remove(entry)

    def _kept(self, run: str) -> Path:
        return self.folder.model_history / run


def _copy(source: Path, target: Path) -> None:
    TrainedOn.read(source).write(target)
    copy_model(source / "model", target / "model")
