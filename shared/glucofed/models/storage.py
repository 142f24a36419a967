"""The model folder: manifest.json and safetensors, with no pickle."""

import hashlib
import json
import re
from dataclasses import replace
from functools import cache
from pathlib import Path

from glucofed.errors import GlucofedError
from glucofed.models.base import Forecaster, Variant
from glucofed.models.provenance import Provenance
from glucofed.models.spec import ModelSpec, model_arrays
from glucofed.utils.arrays import from_safetensors, to_safetensors
from glucofed.utils.files import DRAFT_PREFIX, PathLike, atomic_folder, is_occupied, remove, write_bytes

# Format 2 added `provenance`, and the setting `monotone` of `mlp`. Their defaults describe the models of format 1.
# It also added a parameter to `physiology`, which `Forecaster.migrated` fills in.
# Format 3 gave the sequence models the shared head, and `arx` its signs. `stored_model_type` tells them apart.
# It also added `night_calibration`.
FORMAT = 3
MANIFEST = "manifest.json"
WEIGHTS = re.compile(r"weights-[0-9a-f]{12}\.safetensors")
MAX_FILE_BYTES = 256 * 2**20
STARTER = Path(__file__).parents[1] / "starter"


class Manifest(ModelSpec):
    format: int
    variant: Variant
    synthetic: bool
    provenance: Provenance | None = None
    checksums: dict[str, str]


def save_model(model: Forecaster, folder: PathLike, *, overwrite: bool = False) -> None:
    """Write a model to a folder, from which `load_model` reads it.

    Args:
        model: The model to store.
        folder: A new or empty folder.
        overwrite: Whether to replace a model that the folder already holds. No other file is ever replaced.
    """
    weights = to_safetensors(model_arrays(model))
    name = f"weights-{hashlib.sha256(weights).hexdigest()[:12]}.safetensors"
    manifest = Manifest(
        **dict(ModelSpec.of(model)),
        format=FORMAT,
        variant=model.variant,
        synthetic=model.synthetic,
        provenance=model.provenance,
        checksums={name: _checksum(weights)},
    )
    _store({name: weights, MANIFEST: manifest.model_dump_json(indent=2).encode() + b"\n"}, Path(folder), overwrite)


def copy_model(source: Path, folder: Path) -> None:
    """Copy the files as they are, over any model in `folder`. This also works for a model that cannot be opened."""
    names = [entry.name for entry in source.iterdir() if WEIGHTS.fullmatch(entry.name)]
    _store({name: _read(source / name) for name in (*names, MANIFEST)}, folder, overwrite=True)


def _store(files: dict[str, bytes], folder: Path, overwrite: bool) -> None:
    check_destination(folder, overwrite)
    if is_occupied(folder):
        _write(files, folder)
    else:
        with atomic_folder(folder) as draft:
            _write(files, draft)


def _write(files: dict[str, bytes], folder: Path) -> None:
    """The manifest comes last, so the folder holds a whole model before and after it changes."""
    for name, content in files.items():
        write_bytes(folder / name, content)
    for entry in folder.iterdir():
        if _is_part_of_model(entry) and entry.name not in files:
            remove(entry)


def _is_part_of_model(entry: Path) -> bool:
    return entry.name == MANIFEST or entry.name.startswith(DRAFT_PREFIX) or bool(WEIGHTS.fullmatch(entry.name))


def check_destination(folder: Path, overwrite: bool) -> None:
    if not is_occupied(folder):
        return
    if not folder.is_dir() or not all(map(_is_part_of_model, folder.iterdir())):
        raise GlucofedError(f"{folder} exists and is not just a model. Choose a new folder.")
    if not overwrite:
        raise GlucofedError(f"{folder} already holds a model. Choose a new folder, or give --overwrite.")


def load_model(folder: PathLike | None = None) -> Forecaster:
    """Open a stored model.

    Args:
        folder: A model folder, or a run folder for its global model. Without one, the starter model is opened.

    Returns:
        A model, with `.name`, `.variant` ("global", "personal" or "local") and `.synthetic`.
    """
    path = model_folder(STARTER if folder is None else folder)
    if not (path / MANIFEST).is_file():
        raise GlucofedError(f"{path} is not a model: it has no {MANIFEST}. Give a run's model/ or patients/<id>/.")
    try:
        manifest = _manifest(_read(path / MANIFEST))
        model = manifest.with_arrays(from_safetensors(_weights(path, manifest)))
    except (GlucofedError, OSError, ValueError) as error:
        raise GlucofedError(f"Cannot open the model in {path}: {error}") from None
    return replace(model, variant=manifest.variant, synthetic=manifest.synthetic, provenance=manifest.provenance)


def read_manifest(folder: Path) -> Manifest | None:
    """What a model says of itself, without opening its weights. None if that cannot be read."""
    try:
        return _manifest(_read(folder / MANIFEST))
    except (GlucofedError, OSError):
        return None


def model_folder(folder: PathLike) -> Path:
    """A run folder stands for its global model."""
    path = Path(folder).expanduser()
    return path / "model" if (path / "model" / MANIFEST).is_file() else path


@cache
def starter_model() -> Forecaster:
    return load_model()


def is_starter(model: Forecaster) -> bool:
    """Whether it is the starter model, or a site's copy of it, which may be personalised."""
    return model is starter_model() or (model.provenance is not None and model.provenance.run is None)


def _manifest(data: bytes) -> Manifest:
    try:
        fields = json.loads(data)
        version = fields["format"]
    except (ValueError, KeyError, TypeError, RecursionError):
        raise GlucofedError(f"{MANIFEST} is damaged. Copy the folder again.") from None
    if version not in range(1, FORMAT + 1):
        raise GlucofedError(f"it has format {version!r}, and this glucofed reads up to {FORMAT}. Upgrade glucofed.")
    return Manifest.checked(fields)


def _weights(folder: Path, manifest: Manifest) -> bytes:
    name = next(filter(WEIGHTS.fullmatch, manifest.checksums), None)
    if name is None:
        raise GlucofedError(f"{MANIFEST} names no weights. Copy the folder again.")
    weights = _read(folder / name)
    if _checksum(weights) != manifest.checksums[name]:
        raise GlucofedError(f"{name} does not match its checksum. Copy the folder again.")
    return weights


def _read(file: Path) -> bytes:
    if file.stat().st_size > MAX_FILE_BYTES:
        raise GlucofedError(f"{file.name} is larger than the limit of {MAX_FILE_BYTES >> 20} MB.")
    return file.read_bytes()


def _checksum(data: bytes) -> str:
    return f"sha256:{hashlib.sha256(data).hexdigest()}"
