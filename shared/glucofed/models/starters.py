"""Trained weights to start from. Beside `model/`, a starter has a folder for each further model, by its name."""

from contextlib import suppress
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np

from glucofed.errors import GlucofedError
from glucofed.models.base import Forecaster, LinearHead
from glucofed.models.private_head import whitening_of
from glucofed.models.storage import MANIFEST, STARTER, load_model, model_folder
from glucofed.utils.arrays import Arrays, Floats, from_safetensors

# The mean of the public cohorts' inputs, and a root of their covariance.
INPUT_MOMENTS = "input-moments.safetensors"
WHITENING = "{}-whitening.safetensors"
TYPICAL_ROWS = 4000


def stored_namesakes(model: Forecaster, folder: Path) -> dict[str, Forecaster]:
    """What the folder holds for the model and its members, of those that can start warm. The sizes may differ."""
    load, path = _load_starter if folder == STARTER else load_model, model_folder(folder)
    found = {member.name: member for member in load(path).family()}
    wanted = [member.name for member in model.family() if member.can_start_warm]
    for name in wanted:
        if name not in found and path.name == "model" and (path.parent / name / MANIFEST).is_file():
            found[name] = load(path.parent / name)
    return {name: found[name] for name in wanted if name in found}


def fitting_weights(model: Forecaster, folder: Path = STARTER) -> dict[str, Forecaster]:
    """Those of the namesakes from which the model or a member can continue."""
    stored = stored_namesakes(model, folder)
    return {
        own.name: stored[own.name]
        for own in model.family()
        if own.name in stored and own.can_continue(stored[own.name])
    }


def started_from(model: Forecaster, trained: dict[str, Forecaster]) -> Forecaster:
    """The model, with its own settings and the weights of `trained` wherever a name matches."""
    members = tuple(started_from(member, trained) for member in model.members)
    model = replace(model, members=members)
    return model.with_parameters(trained[model.name].parameters) if model.name in trained else model


def public_whitening(model: LinearHead, folder: Path) -> Floats:
    """For a run with noise. A starter brings its own, from real inputs, with which a run gains more."""
    file = model_folder(folder).parent / WHITENING.format(model.name)
    if not file.is_file():
        return whitening_of(model, typical_inputs())
    with suppress(ValueError, KeyError):
        whitening = from_safetensors(file.read_bytes())["whitening"]
        if whitening.shape == (model.head_features,) * 2 and np.isfinite(whitening).all():
            return whitening
    raise GlucofedError(f"{file} is damaged, or is of another model. Copy it again.")


def input_moments(mean: Floats, second_moment: Floats) -> Arrays:
    values, vectors = np.linalg.eigh(second_moment - np.outer(mean, mean))
    return {"mean": mean.astype(np.float32), "root": (vectors * np.sqrt(values.clip(min=0))).T.astype(np.float32, "C")}


def typical_inputs() -> Floats:
    """Made-up rows of inputs with the moments of the public cohorts. They show any encoder what to expect."""
    moments = from_safetensors((STARTER / INPUT_MOMENTS).read_bytes())
    draws = np.random.default_rng(0).standard_normal((TYPICAL_ROWS, len(moments["mean"])), np.float32)
    return moments["mean"] + draws @ moments["root"]


_load_starter = cache(load_model)
