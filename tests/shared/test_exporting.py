"""An exported model forecasts in onnxruntime as it does in glucofed, and tells nothing of who trained it."""

import getpass
import json
import re
import subprocess
import sys
from dataclasses import replace

import numpy as np
import onnx
import onnxruntime
import pytest
import torch
from torch import nn

import glucofed
from glucofed.features import INPUT_COUNT, INPUT_NAMES
from glucofed.features.windows import Windows
from glucofed.models import EncoderForecaster
from glucofed.models.base import plausible
from tests.release.copies import RELEASES, unpack
from tests.support.commands import command, glucofed_cli, glucofed_process
from tests.support.models import untrained
from tests.support.paths import ROOT

pytestmark = pytest.mark.slow
TAILS = np.tile([-0.8, 1.3], (36, 1))


@pytest.fixture
def file(tmp_path):
    return tmp_path / "model.onnx"


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    return {release: unpack(release, tmp_path_factory.mktemp("stored")) for release in RELEASES}


def outputs(file, inputs):
    return onnxruntime.InferenceSession(file).run(None, {"inputs": inputs})


def metadata(file):
    return {entry.key: json.loads(entry.value) for entry in onnx.load(file).metadata_props}


def shaken(model):
    """With weights that are nowhere zero, and lopsided tails."""
    rng = np.random.default_rng(0)
    arrays = {name: (a + rng.normal(0, 0.05, a.shape)).astype(a.dtype) for name, a in model.parameters.items()}
    return replace(model.with_parameters(arrays), members=tuple(map(shaken, model.members)), tails=TAILS)


def with_encoder(module):
    class Own(EncoderForecaster):
        name = "own"

        def encoder(self):
            return module()

    glucofed.register_model(Own)
    return shaken(untrained("own"))


def assert_same_forecasts(model, timeline, file):
    glucofed.export_model(model, file)
    onnx.checker.check_model(file, full_check=True)
    arrays = glucofed.patient_arrays(timeline)
    windows = Windows(timeline, arrays.origin_s[::7])
    glucose, interval = model.predict(windows), model.predict_interval(windows)
    lower = plausible(glucose + model.tails[:, 0] * interval.below_mg_dl)
    upper = plausible(glucose + model.tails[:, 1] * interval.above_mg_dl)
    np.testing.assert_allclose(outputs(file, arrays.inputs[::7]), [glucose, lower, upper], rtol=0, atol=0.01)
    latest = glucofed.forecast(model, timeline).path.glucose_mg_dl
    np.testing.assert_allclose(outputs(file, arrays.inputs[-1:])[0][0], latest, rtol=0, atol=0.01)


@pytest.mark.parametrize("name", ["mlp", "lstm", "gru", "tcn", "seq2seq", "arx", "ensemble"])
def test_onnxruntime_gives_the_same_forecast_and_bounds(name, timelines, file):
    assert_same_forecasts(shaken(untrained(name)), timelines[0], file)


@pytest.mark.parametrize("release", [None, *RELEASES])
def test_so_it_does_for_the_starter_and_the_models_of_earlier_releases(release, stored, timelines, file):
    assert_same_forecasts(glucofed.load_model(release and stored[release] / "run"), timelines[2], file)


def test_so_it_does_for_an_encoder_of_ones_own(registrations, timelines, file):
    model = with_encoder(lambda: nn.Sequential(nn.Linear(INPUT_COUNT, 8), nn.Dropout(0.5), nn.LayerNorm(8)))
    assert_same_forecasts(model, timelines[3], file)


def test_an_arx_that_does_not_clip_its_inputs_is_refused(file):
    with pytest.raises(glucofed.GlucofedError, match="does not clip its inputs"):
        glucofed.export_model(untrained("arx", "model.clips_inputs=false"), file)
    assert not file.exists()


def test_forecasts_stay_plausible_and_an_uncalibrated_model_has_no_bounds(file):
    glucofed.export_model(replace(glucofed.load_model(), tails=None), file)
    (glucose,) = outputs(file, np.full((2, INPUT_COUNT), [[-10], [10]], np.float32))
    assert (glucose.min(), glucose.max()) == (20, 600) and [*metadata(file)["outputs"]] == ["glucose_mg_dl"]


class Branching(nn.Linear):
    def forward(self, inputs):
        return super().forward(inputs) * (1 if len(inputs) < 10 else 2)


class Unknown(nn.Linear):
    def forward(self, inputs):
        return torch.special.erfcx(super().forward(inputs).tanh())


@pytest.mark.parametrize("layer", [Branching, Unknown])
def test_an_encoder_that_onnx_cannot_follow_is_refused(layer, registrations, file):
    with pytest.raises(glucofed.GlucofedError, match="Cannot export the model 'own'"):
        glucofed.export_model(with_encoder(lambda: layer(INPUT_COUNT, 8)), file)
    assert not file.exists()


@pytest.mark.parametrize("name", ["persistence", "biswas_mlp", "biswas_forest"])
def test_other_models_are_refused(name, file):
    with pytest.raises(glucofed.GlucofedError, match=f"Cannot export the model '{name}'.* Export mlp"):
        glucofed.export_model(untrained(name), file)


def test_the_command_is_quiet_and_the_file_describes_itself(file):
    result = glucofed_process("export", "--out", file)
    assert (result.returncode, result.stderr, len(result.stdout.splitlines())) == (0, "", 3)
    described = metadata(file)
    assert described["input_names"] == [*INPUT_NAMES] and described["horizons_min"] == [*range(5, 181, 5)]
    assert sum(group["width"] for group in described["input_groups"]) == INPUT_COUNT
    assert described["synthetic"] is False and "Research software" in described["notice"]
    session = onnxruntime.InferenceSession(file)
    assert [(put.type, put.shape) for put in session.get_inputs()] == [("tensor(float)", ["windows", INPUT_COUNT])]
    assert [put.shape for put in session.get_outputs()] == [["windows", 36]] * 3


def test_a_file_is_replaced_only_on_request(file):
    file.write_text("mine")
    refused = glucofed_cli("export", "--out", file)
    assert refused.returncode == 2 and "--overwrite" in refused.stderr and file.read_text() == "mine"
    assert glucofed_cli("export", "--out", file, "--overwrite").returncode == 0 and metadata(file)["model"] == "mlp"


def test_a_personal_model_warns_and_names_nobody(stored, file):
    folder = stored["0.2.0"] / "north/patients/synthetic-01"
    result = glucofed_cli("export", "--model", folder, "--out", file)
    assert "Warning" in result.stderr and "one patient" in result.stderr and metadata(file)["synthetic"] is True
    identifiers = re.findall(r"[\da-f-]{12,}", (folder / "manifest.json").read_text())
    assert identifiers
    for text in (*identifiers, "north", "synthetic-01"):
        assert text.encode() not in file.read_bytes()


def test_no_path_or_trace_is_written_and_provenance_changes_no_byte(stored, file):
    model = shaken(untrained("seq2seq"))
    glucofed.export_model(model, file)
    written = file.read_bytes()
    for text in (ROOT, file.parent, sys.prefix, f"/{getpass.getuser()}", "site-packages", ".py(", '.py"', ".py:"):
        assert str(text).encode() not in written
    provenance = glucofed.load_model(stored["0.2.0"] / "hub/model").provenance
    glucofed.export_model(replace(model, provenance=provenance), file, overwrite=True)
    assert provenance and file.read_bytes() == written


def test_forecasting_imports_no_exporter(cohort_folder):
    arguments = command("forecast", cohort_folder / "synthetic-01.csv")[1:]
    result = subprocess.run([sys.executable, "-X", "importtime", *arguments], capture_output=True, text=True)
    imported = {line.rpartition("|")[2].strip() for line in result.stderr.splitlines()}
    assert result.returncode == 0 and "glucofed.models.base" in imported and not imported & {"onnx", "torch"}
