"""A model as an ONNX file, which holds its weights and a description of its inputs, and nothing of who trained it."""

import io
import json
import warnings
from importlib.metadata import version

import onnx
import torch

from glucofed.errors import GlucofedError
from glucofed.export.graph import Graph
from glucofed.features.inputs import INPUT_GROUPS, INPUT_NAMES, MAX_INPUT
from glucofed.features.windows import HORIZONS_MIN
from glucofed.models.base import Forecaster
from glucofed.models.classical.arx import Arx
from glucofed.models.starters import typical_inputs
from glucofed.utils.files import PathLike, absolute, check_new_file, write_bytes
from glucofed.utils.notices import RESEARCH_NOTICE
from glucofed.utils.progress import LOGGER

OPSET = 17
TOLERANCE_MG_DL = 0.01
INPUT = "inputs"
_BOUND = "bound of the 90% interval in mg/dL, without glucofed's adjustment to the misses of the last days"
OUTPUTS = {
    "glucose_mg_dl": "The forecast glucose in mg/dL",
    "lower_mg_dl": f"The lower {_BOUND}",
    "upper_mg_dl": f"The upper {_BOUND}",
}


def export_model(model: Forecaster, file: PathLike, *, overwrite: bool = False) -> None:
    """Write a model as an ONNX file, which forecasts from the `.inputs` of `patient_arrays` without glucofed.

    Args:
        model: A model from `load_model` or `personalize`: a network with the shared head, arx, or their ensemble.
        file: Where to write it.
        overwrite: Whether to replace a file that is there.
    """
    check_new_file(absolute(file), overwrite)
    if any(isinstance(member, Arx) and not member.settings.clips_inputs for member in model.family()):
        raise GlucofedError("This arx does not clip its inputs, so an export would differ from it. Train it again.")
    outputs = dict(list(OUTPUTS.items())[: 1 if model.tails is None else None])
    exported = _traced(model, list(outputs))
    # The exporter may note where in the source each node came from.
    onnx.helper.strip_doc_string(exported)
    for output in exported.graph.output:
        output.type.CopyFrom(onnx.helper.make_tensor_type_proto(onnx.TensorProto.FLOAT, ["windows", len(HORIZONS_MIN)]))
    exported.producer_name, exported.producer_version = "glucofed", version("glucofed")
    exported.doc_string = (
        f"Forecasts glucose from the inputs that glucofed.patient_arrays gives, which are clipped at +-{MAX_INPUT}. "
        f"Each output has a column for each of horizons_min. {RESEARCH_NOTICE}"
    )
    described = {
        "model": model.name,
        "variant": model.variant,
        "synthetic": model.synthetic,
        "notice": RESEARCH_NOTICE,
        "input_names": INPUT_NAMES,
        "input_groups": [group._asdict() for group in INPUT_GROUPS],
        "horizons_min": HORIZONS_MIN.tolist(),
        "outputs": outputs,
    }
    onnx.helper.set_model_props(exported, {key: json.dumps(value) for key, value in described.items()})
    write_bytes(absolute(file), exported.SerializeToString())
    if model.variant != "global":
        LOGGER.warning("%s was fitted to one patient. It names nobody, but treat it as their data.", file)


def _traced(model: Forecaster, outputs: list[str]) -> onnx.ModelProto:
    graph, rows, stream = Graph(model).eval(), torch.tensor(typical_inputs()[:50]), io.BytesIO()
    try:
        with warnings.catch_warnings(action="ignore"), torch.no_grad():
            # A trace fixes every number and branch that Python decided, so it is tried on other rows.
            trace = torch.jit.trace(graph, rows[:2], check_trace=False)
            for others in (rows[2:], *rows[2:10, None]):
                torch.testing.assert_close(trace(others), graph(others), rtol=0, atol=TOLERANCE_MG_DL)
            # The exporter that replaces this one needs more packages, and takes many times as long.
            torch.onnx.export(
                graph,
                (rows[:1],),
                stream,
                input_names=[INPUT],
                output_names=outputs,
                dynamic_axes={INPUT: {0: "windows"}},
                opset_version=OPSET,
                dynamo=False,
            )
    except (AssertionError, RuntimeError) as error:
        cause = str(error).strip().partition("\n")[0]
        raise GlucofedError(
            f"Cannot export the model '{model.name}': {cause}\nIts encoder may use only operations that ONNX has, with "
            "no `if` on a tensor's values, and with `.shape[0]` in place of `len()`."
        ) from error
    return onnx.load_from_string(stream.getvalue())
