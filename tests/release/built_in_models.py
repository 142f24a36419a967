"""A model folder for each built-in model, without the megabytes of their weights.

Each array is stored as its type and shape, with either its values or the mean and spread of values to generate.
"""

import hashlib
import json
import zlib

import numpy as np
from safetensors.numpy import load_file, save

MAX_KEPT_VALUES = 80


def outline(folder):
    (weights,) = folder.glob("weights-*.safetensors")
    manifest = json.loads((folder / "manifest.json").read_text())
    return {"manifest": manifest, "arrays": {name: _outline(each) for name, each in sorted(load_file(weights).items())}}


def write_model(outlined, folder):
    weights = save({name: _array(name, **each) for name, each in outlined["arrays"].items()})
    digest = hashlib.sha256(weights).hexdigest()
    name = f"weights-{digest[:12]}.safetensors"
    folder.mkdir(parents=True)
    (folder / name).write_bytes(weights)
    (folder / "manifest.json").write_text(json.dumps(outlined["manifest"] | {"checksums": {name: f"sha256:{digest}"}}))
    return folder


def _outline(array):
    form = {"dtype": str(array.dtype), "shape": array.shape}
    # Whole numbers are indices, as of a tree's nodes.
    if array.size <= MAX_KEPT_VALUES or (array.any() and (array == array.round()).all()):
        return form | {"values": [float(f"{value:.4g}") for value in array.flat]}
    # A last layer starts at zero, and would hide all the layers before it.
    return form | {"mean": float(f"{array.mean():.3g}"), "spread": float(f"{max(array.std(), 0.05):.3g}")}


def _array(name, dtype, shape, values=None, mean=0, spread=0):
    if values is None:
        # By arithmetic on whole numbers, which no version of NumPy or its generators can change.
        place = np.arange(np.prod(shape), dtype=np.int64) + zlib.crc32(name.encode()) % 10_007
        values = mean + spread * (place * place % 10_007 * 7919 % 10_007 / 5003 - 1)
    return np.array(values, dtype).reshape(shape)
