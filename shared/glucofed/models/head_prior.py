"""What public cohorts say about the heads, for runs with noise. The file lies beside the starter model's folder."""

from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from glucofed.errors import GlucofedError
from glucofed.utils.arrays import Arrays, all_finite, from_safetensors, nest, to_safetensors, unnest
from glucofed.utils.files import write_bytes

FORMAT = 1
FILE_NAME = "head-prior.safetensors"


@dataclass(frozen=True, eq=False)
class HeadPrior:
    # By the model's name: features x directions.
    whitenings: Arrays = field(default_factory=dict)
    # The public parameters of models that the starter's folder does not hold, by their names.
    parameters: dict[str, Arrays] = field(default_factory=dict)

    def write(self, folder: Path) -> None:
        arrays = nest({"whitening": self.whitenings, **self.parameters})
        write_bytes(folder / FILE_NAME, to_safetensors(arrays | {"format": np.array(FORMAT)}))

    @staticmethod
    def read(folder: Path) -> "HeadPrior":
        """An empty one if the folder has none."""
        if not (file := folder / FILE_NAME).is_file():
            return HeadPrior()
        try:
            arrays = from_safetensors(file.read_bytes())
            if arrays["format"].item() != FORMAT:
                raise GlucofedError(f"{file} has format {arrays['format']}, which needs a later glucofed.")
            if all_finite(arrays):
                names = {key.partition("/")[0] for key in arrays} - {"format", "whitening"}
                return HeadPrior(unnest(arrays, "whitening"), {name: unnest(arrays, name) for name in names})
        except (ValueError, KeyError):
            pass
        raise GlucofedError(f"{file} is damaged. Copy it again.")
