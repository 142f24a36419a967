"""`glucofed export`."""

from pathlib import Path
from typing import Annotated

from typer import Option

from glucofed.cli.options import ModelFolder, Overwrite


def export(
    out: Annotated[Path, Option(metavar="FILE.onnx", help="Where to write the model.")],
    model_folder: ModelFolder = None,
    overwrite: Overwrite = False,
) -> None:
    """Write a model as an ONNX file, for use without glucofed."""
    import glucofed
    from glucofed.utils.notices import RESEARCH_NOTICE, STARTER_NOTICE
    from glucofed.utils.terminal import showing_progress

    model = glucofed.load_model(model_folder)
    with showing_progress():
        glucofed.export_model(model, out, overwrite=overwrite)
    print(f"The {model.variant} {model.name} model is in {out}")
    if model_folder is None:
        print(STARTER_NOTICE)
    if model.synthetic:
        print("It learnt from synthetic patients.")
    print(RESEARCH_NOTICE)
