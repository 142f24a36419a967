import json
from dataclasses import replace

import numpy as np
import pytest

from glucofed import GlucofedError, load_model, save_model
from glucofed.features.split import split_in_time
from glucofed.features.windows import HORIZONS_MIN
from glucofed.models.accuracy import relative_error
from glucofed.models.storage import FORMAT
from glucofed.personalization.adapt import adapt
from glucofed.strategies.fedprox import proximal
from tests.support.models import untrained


@pytest.fixture(scope="module")
def data(timelines):
    return split_in_time(timelines[0]).training_data


@pytest.mark.parametrize(
    ("products", "expected"),
    [
        (np.diag([1.0, 2, 4, 4]), [0.5, 0.25, 0.125, 0.125]),
        # Unconstrained, the second member would get a negative weight.
        ([[1, 1.5, 0, 0], [1.5, 4, 0, 0], [0, 0, 2, 0], [0, 0, 0, 2]], [0.5, 0, 0.25, 0.25]),
        (np.zeros((4, 4)), [0.25] * 4),
    ],
)
def test_stacking_finds_the_best_convex_weights(products, expected):
    stacked = np.tile(products, (len(HORIZONS_MIN), 1, 1))
    statistics = {
        "products": stacked,
        "personal_products": stacked[:, ::-1, ::-1],
        "targets": np.full(len(stacked), 1e12),
    }
    solved = untrained("ensemble", "~model.members.mlp").solve(statistics).parameters
    np.testing.assert_allclose(solved["weights"][0], expected, atol=1e-6)
    np.testing.assert_allclose(solved["personal_weights"][-1], expected[::-1], atol=1e-6)


def test_with_few_targets_stacking_keeps_near_the_mean_of_the_members_that_lead():
    stacked = np.tile(np.diag([9.0, 2, 1, 1.01, 1.02]), (len(HORIZONS_MIN), 1, 1))
    statistics = {"products": stacked, "personal_products": stacked, "targets": np.full(len(stacked), 20)}
    weights = untrained("ensemble").solve(statistics).parameters["personal_weights"][0]
    np.testing.assert_allclose(weights, [0, 0, 1 / 3, 1 / 3, 1 / 3], atol=0.01)


def test_personalisation_keeps_what_helps(data):
    start = untrained("lstm", "tune_steps=30")
    personal = adapt(start, data, seed=0)
    assert not personal.fell_back
    assert relative_error(personal.model, start, data.validation) < 1


def test_personalisation_falls_back_when_validation_prefers_the_global_model(data):
    start = untrained("lstm", "model.alone_steps=40", "model.tune_learning_rate=1", "tune_steps=2").fit(data, seed=0)
    personal = adapt(start, data, seed=0)
    assert personal.fell_back and personal.model.variant == "personal"
    np.testing.assert_array_equal(personal.model.predict(data.validation), start.predict(data.validation))


def test_the_proximal_term_holds_a_round_near_its_start(data):
    start = untrained("lstm")

    def distance(proximal_mu):
        trained = start.train_round(
            data.train, seed=0, rate_share=1, penalty=proximal(start.parameters, proximal_mu)
        ).parameters
        return sum(np.sum((trained[name] - weights) ** 2) for name, weights in start.parameters.items())

    assert distance(10) < distance(0) / 5


def test_a_personal_model_goes_its_share_of_the_way_to_the_fine_tuned_weights(data):
    def moved(share):
        start = untrained("lstm", "tune_steps=40", f"model.tune_share={share}")
        tuned = start.adapt(data, 0, ()).parameters
        return np.concatenate([(tuned[name] - weights).ravel() for name, weights in start.parameters.items()])

    assert np.abs(moved(1)).max() > 1e-4
    np.testing.assert_allclose(moved(0.5), moved(1) / 2, atol=1e-6)


def edit_manifest(**changes):
    def edit(folder):
        file = folder / "manifest.json"
        file.write_text(json.dumps(json.loads(file.read_text()) | changes))

    return edit


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (lambda folder: (folder / "manifest.json").unlink(), "no manifest.json"),
        (lambda folder: (folder / "manifest.json").write_text("{"), "damaged"),
        (lambda folder: next(folder.glob("weights-*")).unlink(), "weights-.*safetensors"),
        (edit_manifest(checksums={"../weights.safetensors": ""}), "names no weights"),
        (lambda folder: next(folder.glob("weights-*")).write_bytes(b"other"), "checksum"),
        (edit_manifest(format=FORMAT + 1), "Upgrade glucofed"),
        (edit_manifest(name="os.system"), "Unknown model"),
        (edit_manifest(name="persistence", settings={}), "do not fit"),
        (edit_manifest(settings={"ridge": -1}), "ridge=-1"),
    ],
)
def test_a_damaged_model_is_refused_with_the_cause(tmp_path, damage, cause):
    save_model(untrained("arx"), tmp_path)
    damage(tmp_path)
    with pytest.raises(GlucofedError, match=cause):
        load_model(tmp_path)


def test_saving_replaces_a_model_only_when_asked_and_nothing_else_ever(tmp_path):
    model = untrained("arx")
    save_model(model, tmp_path / "model")
    with pytest.raises(GlucofedError, match="already holds a model"):
        save_model(model, tmp_path / "model")
    save_model(replace(model, variant="personal"), tmp_path / "model", overwrite=True)
    assert load_model(tmp_path / "model").variant == "personal"
    (tmp_path / "model" / "notes.txt").write_text("mine")
    with pytest.raises(GlucofedError, match="not just a model"):
        save_model(model, tmp_path / "model", overwrite=True)
