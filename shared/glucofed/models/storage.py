"""The model folder: manifest.json and safetensors, with no pickle."""

import hashlib
import json
import os
from dataclasses import replace
from pathlib import Path

import numpy as np
import safetensors.numpy

from glucofed.errors import GlucofedError
from glucofed.files import atomic, is_occupied
from glucofed.models.forecaster import Forecaster, Variant
from glucofed.models.spec import ModelSpec, model_arrays

FORMAT = 1
MANIFEST = "manifest.json"
WEIGHTS = "weights.safetensors"
MAX_FILE_BYTES = 256 * 2**20


class Manifest(ModelSpec):
    format: int
    variant: Variant
    synthetic: bool
    checksums: dict[str, str]


def save_model(model: Forecaster, folder: str | os.PathLike[str], *, overwrite: bool = False) -> None:
    """Write a model folder. `overwrite` replaces an earlier model, and never anything else."""
    check_destination(Path(folder), overwrite)
    weights = safetensors.numpy.save({name: np.ascontiguousarray(a) for name, a in model_arrays(model).items()})
    manifest = Manifest(
        **dict(ModelSpec.of(model)),
        format=FORMAT,
        variant=model.variant,
        synthetic=model.synthetic,
        checksums={WEIGHTS: _checksum(weights)},
    )
    with atomic(Path(folder)) as draft:
        draft.mkdir()
        (draft / WEIGHTS).write_bytes(weights)
        (draft / MANIFEST).write_text(manifest.model_dump_json(indent=2) + "\n", encoding="utf-8")


def check_destination(folder: Path, overwrite: bool) -> None:
    if not is_occupied(folder):
        return
    if not folder.is_dir() or {entry.name for entry in folder.iterdir()} - {MANIFEST, WEIGHTS}:
        raise GlucofedError(f"{folder} exists and is not just a model. Choose a new folder.")
    if not overwrite:
        raise GlucofedError(f"{folder} already holds a model. Choose a new folder, or give --overwrite.")


def load_model(folder: str | os.PathLike[str]) -> Forecaster:
    """Open a model folder, or the global model of a run folder."""
    path = Path(folder).expanduser()
    path = path / "model" if (path / "model" / MANIFEST).is_file() else path
    if not (path / MANIFEST).is_file():
        raise GlucofedError(f"{path} is not a model: it has no {MANIFEST}. Give a run's model/ or patients/<id>/.")
    try:
        manifest, weights = _manifest(_read(path / MANIFEST)), _read(path / WEIGHTS)
        if _checksum(weights) != manifest.checksums.get(WEIGHTS):
            raise GlucofedError(f"{WEIGHTS} does not match its checksum. Copy the folder again.")
        model = manifest.with_arrays(safetensors.numpy.load(weights))
    except (GlucofedError, OSError, safetensors.SafetensorError) as error:
        raise GlucofedError(f"Cannot open the model in {path}: {error}") from None
    return replace(model, variant=manifest.variant, synthetic=manifest.synthetic)


def _manifest(data: bytes) -> Manifest:
    try:
        fields = json.loads(data)
        version = fields["format"]
    except (ValueError, KeyError, TypeError, RecursionError):
        raise GlucofedError(f"{MANIFEST} is damaged. Copy the folder again.") from None
    if version != FORMAT:
        raise GlucofedError(f"it has format {version!r}, and this glucofed reads format {FORMAT}. Upgrade glucofed.")
    return Manifest.checked(fields)


def _read(file: Path) -> bytes:
    if file.stat().st_size > MAX_FILE_BYTES:
        raise GlucofedError(f"{file.name} is larger than the limit of {MAX_FILE_BYTES >> 20} MB.")
    return file.read_bytes()


def _checksum(data: bytes) -> str:
    return f"sha256:{hashlib.sha256(data).hexdigest()}"
