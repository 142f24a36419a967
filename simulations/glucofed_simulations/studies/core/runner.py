"""Runs a study's tasks. Each result is cached under a digest of all its inputs, so none is computed twice."""

import hashlib
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from importlib.metadata import version
from pathlib import Path
from typing import TypeVar

from glucofed.config.own_models import own_models_folder
from glucofed.config.plugins import installed, registered_for_training
from glucofed.records.timeline import Timeline
from glucofed.utils.arrays import Arrays, from_safetensors, to_safetensors
from glucofed.utils.files import safe_name, write_bytes
from glucofed.utils.progress import LOGGER, report_progress
from glucofed_client.storage.store import timeline_arrays
from glucofed_simulations.studies.core.tasks import Task
from glucofed_simulations.studies.core.worker_context import StudySetup, packed_cohort
from glucofed_simulations.studies.core.workers import Workers

FORMAT = 1
Key = TypeVar("Key")


@dataclass(frozen=True)
class Job:
    # A failure is reported under this name.
    name: str
    task: Task
    given: Arrays = field(default_factory=dict)


class Runner:
    def __init__(self, timelines: Sequence[Timeline], setup: StudySetup, folder: Path, workers: Workers) -> None:
        self.patients, self.sites = setup.patients, setup.sites
        self.failed: dict[str, str] = {}
        self._setup_json, self._folder, self._workers = setup.model_dump_json(), folder, workers
        self._cohort = packed_cohort(timelines)
        self._context = hashlib.sha256(ascii((FORMAT, version("glucofed"), setup.sites, self.patients)).encode())
        for timeline in sorted(timelines, key=lambda timeline: safe_name(timeline.patient)):
            self._context.update(to_safetensors(timeline_arrays(timeline)))
        for file in sorted(own.glob("*.py")) if (own := own_models_folder()) else []:
            self._context.update(file.read_bytes())
        self._context.update(_plugin_stamp())

    def run(self, stage: str, jobs: Mapping[Key, Job]) -> dict[Key, Arrays]:
        """The results, in the order of the jobs. A failed job has none, and is added to `failed`."""
        digests = {key: self._digest(job) for key, job in jobs.items()}
        distinct = {digests[key]: job for key, job in jobs.items()}
        results = self._kept(distinct)
        if distinct:
            report_progress(stage, len(results), len(distinct), f"({len(results)} done before)" if results else "")
        due = [(digest, job) for digest, job in distinct.items() if digest not in results]
        orders = (
            (digest, (self._setup_json, job.task, to_safetensors(job.given), self._cohort)) for digest, job in due
        )
        for done, (digest, result) in enumerate(self._workers(orders), start=len(results) + 1):
            if isinstance(result, bytes):
                write_bytes(self._file(digest), result)
                results[digest] = from_safetensors(result)
            else:
                self.failed[distinct[digest].name] = result
                LOGGER.warning("Failed: %s. %s", distinct[digest].name, result)
            report_progress(stage, done, len(distinct))
        return {key: results[digest] for key, digest in digests.items() if digest in results}

    def _digest(self, job: Job) -> str:
        digest = self._context.copy()
        digest.update(f"{type(job.task).__name__} {job.task.model_dump_json()}".encode())
        digest.update(to_safetensors(job.given))
        return digest.hexdigest()[:32]

    def _file(self, digest: str) -> Path:
        return self._folder / f"{digest}.safetensors"

    def _kept(self, digests: Iterable[str]) -> dict[str, Arrays]:
        results = {}
        for digest in digests:
            with suppress(FileNotFoundError, ValueError):
                results[digest] = from_safetensors(self._file(digest).read_bytes())
        return results


def _plugin_stamp() -> bytes:
    """A plugin's code may have changed too. That of a package has a version, and a registration is unique."""
    points = [*installed("model").values(), *installed("strategy").values()]
    stamps = [f"{point.name} {point.dist and point.dist.version}" for point in points]
    return " ".join(sorted([*stamps, *(plugin.token for plugin in registered_for_training().values())])).encode()
