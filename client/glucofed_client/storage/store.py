"""What a site keeps for each patient. None of it is ever sent."""

import hashlib
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import unquote

import numpy as np

from glucofed.models.base import Forecaster
from glucofed.models.spec import ModelSpec
from glucofed.records.channels import Channel
from glucofed.records.timeline import Series, Timeline
from glucofed.utils.arrays import Arrays, from_safetensors, nest, to_safetensors, unnest
from glucofed.utils.files import remove, safe_name, write_bytes, write_text
from glucofed.utils.progress import warn_of_left_out
from glucofed_client.storage.strategy_state import StrategyState

CLOCK, FLAGS, BASAL_ENDS = "utc_offset_s", "flags", "basal_ends_s"


def timeline_arrays(timeline: Timeline) -> Arrays:
    series: dict[str, Series] = {channel.value: records for channel, records in timeline.channels.items()}
    series[FLAGS] = timeline.flags
    if timeline.utc_offset_s is not None:
        series[CLOCK] = timeline.utc_offset_s
    arrays = nest({name: {"time_s": each.time_s, "value": each.value} for name, each in series.items()})
    return arrays | {BASAL_ENDS: timeline.basal_ends_s}


def timeline_of(patient: str, arrays: Arrays) -> Timeline:
    series = {name: Series(**own) for name in (CLOCK, FLAGS, *Channel) if (own := unnest(arrays, name))}
    clock, flags = series.pop(CLOCK, None), series.pop(FLAGS)
    channels = {Channel(name): records for name, records in series.items()}
    return Timeline(patient, channels, clock, flags, basal_ends_s=arrays.get(BASAL_ENDS, np.zeros(0, np.int64)))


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

    @property
    def totals_file(self) -> Path:
        """The patient's share of the scores, before any clipping or noise."""
        return self.path / "totals.safetensors"

    def personal_folder(self, model: Forecaster, seed: int) -> Path:
        """The name has a hash of the global model and the seed, so an outdated personal model is never reused."""
        digest = hashlib.sha256(f"{seed} {ModelSpec.of(model).model_dump_json()}".encode())
        for each in model.family():
            digest.update(to_safetensors(each.parameters))
        return self.path / "models" / f"{model.name}-{digest.hexdigest()[:16]}"

    def strategy_state(self, model: str) -> StrategyState:
        return StrategyState(self.path / "strategy" / model)

    def save_timeline(self, timeline: Timeline) -> None:
        write_bytes(self.timeline_file, to_safetensors(timeline_arrays(timeline)))

    def load_timeline(self) -> Timeline:
        return timeline_of(self.name, from_safetensors(self.timeline_file.read_bytes()))

    def leave_out(self, reason: str) -> None:
        """Exclude this patient from the rest of the run."""
        write_text(self.path / "left-out.txt", reason)
        warn_of_left_out({self.name: reason})

    def forget_run(self) -> None:
        """Keep only the timeline."""
        for path in set(self.path.iterdir()) - {self.timeline_file}:
            remove(path)

    def left_out_reason(self) -> str | None:
        file = self.path / "left-out.txt"
        return file.read_text(encoding="utf-8") if file.exists() else None


@dataclass(frozen=True)
class SiteStore:
    """A site's working folder for one run."""

    path: Path

    @property
    def finished_file(self) -> Path:
        return self.path / "finished"

    @property
    def left_out_file(self) -> Path:
        """How many records the snapshot lacks, by cause."""
        return self.path / "left-out.json"

    def patient(self, name: str) -> PatientFolder:
        return PatientFolder(self.path / "patients" / safe_name(name))

    def add_patient(self, timeline: Timeline) -> None:
        self.patient(timeline.patient).save_timeline(timeline)

    def patients(self) -> list[PatientFolder]:
        return [PatientFolder(path) for path in sorted(self.path.glob("patients/*"))]
