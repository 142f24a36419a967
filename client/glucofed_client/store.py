"""What a site keeps for each patient. None of it is ever sent."""

from dataclasses import dataclass
from pathlib import Path
from urllib.parse import unquote

import numpy as np
import safetensors.numpy

from glucofed.arrays import Arrays, nest, unnest
from glucofed.files import atomic, safe_name, write_text
from glucofed.models.forecaster import Forecaster
from glucofed.models.storage import load_model, save_model
from glucofed.records.channels import Channel
from glucofed.records.timeline import Series, Timeline

CLOCK, FLAGS = "utc_offset_s", "flags"


@dataclass(frozen=True)
class PatientFolder:
    path: Path

    @property
    def name(self) -> str:
        return unquote(self.path.name, errors="surrogateescape")

    @property
    def timeline_file(self) -> Path:
        return self.path / "timeline.safetensors"

    @property
    def predictions_file(self) -> Path:
        return self.path / "predictions.parquet"

    def model_folder(self, model_name: str) -> Path:
        return self.path / "models" / model_name

    def save_timeline(self, timeline: Timeline) -> None:
        series: dict[str, Series] = {channel.value: records for channel, records in timeline.channels.items()}
        series[FLAGS] = timeline.flags
        if timeline.utc_offset_s is not None:
            series[CLOCK] = timeline.utc_offset_s
        arrays = nest({name: {"time_s": each.time_s, "value": each.value} for name, each in series.items()})
        with atomic(self.timeline_file) as draft:
            safetensors.numpy.save_file({name: np.ascontiguousarray(a) for name, a in arrays.items()}, draft)

    def load_timeline(self) -> Timeline:
        arrays: Arrays = safetensors.numpy.load_file(self.timeline_file)
        series = {name: Series(**own) for name in (CLOCK, FLAGS, *Channel) if (own := unnest(arrays, name))}
        clock, flags = series.pop(CLOCK, None), series.pop(FLAGS)
        return Timeline(self.name, {Channel(name): records for name, records in series.items()}, clock, flags)

    def save_personal(self, model: Forecaster) -> None:
        save_model(model, self.model_folder(model.name), overwrite=True)

    def load_personal(self, model_name: str) -> Forecaster:
        return load_model(self.model_folder(model_name))

    def leave_out(self, reason: str) -> None:
        """Take no further part in this run."""
        write_text(self.path / "left-out.txt", reason)

    def left_out_reason(self) -> str | None:
        file = self.path / "left-out.txt"
        return file.read_text(encoding="utf-8") if file.exists() else None


@dataclass(frozen=True)
class SiteStore:
    """A site's working folder for one run."""

    path: Path

    @property
    def failure_file(self) -> Path:
        return self.path / "failure.txt"

    def admit(self, timeline: Timeline) -> None:
        PatientFolder(self.path / "patients" / safe_name(timeline.patient)).save_timeline(timeline)

    def patients(self) -> list[PatientFolder]:
        return [PatientFolder(path) for path in sorted((self.path / "patients").iterdir())]
