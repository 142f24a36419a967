"""What a strategy keeps for one patient from round to round.

A round may be asked for again, after a failed attempt or a resume. So the state before it is kept until a later round
has been asked for, and the second answer is the same as the first.
"""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from glucofed.errors import GlucofedError
from glucofed.utils.arrays import Arrays, from_safetensors, nest, to_safetensors, unnest
from glucofed.utils.files import remove, write_bytes

FORMAT = 1


@dataclass(frozen=True)
class StrategyState:
    folder: Path

    def read(self, before_round: float = np.inf) -> tuple[Arrays, Arrays]:
        """The state and the personal weights after the last round before this one that the patient took part in."""
        if not (earlier := self._files(before_round)):
            return {}, {}
        arrays = from_safetensors(earlier[-1].read_bytes())
        if arrays["format"] != FORMAT:
            raise GlucofedError(f"{earlier[-1]} has format {arrays['format']}, which needs a later glucofed.")
        return unnest(arrays, "state"), unnest(arrays, "personal")

    def write(self, round_number: int, state: Arrays, personal: Arrays) -> None:
        if state or personal or self.folder.exists():
            arrays = nest({"state": state, "personal": personal}) | {"format": np.array(FORMAT)}
            write_bytes(self.folder / f"{round_number}.safetensors", to_safetensors(arrays))
            # The state of a later round is left over from before the coordinator's backup was restored.
            for file in {*self._files(np.inf)} - {*self._files(round_number + 1)[-2:]}:
                remove(file)

    def _files(self, before_round: float) -> list[Path]:
        rounds = {int(file.stem): file for file in self.folder.glob("[0-9]*.safetensors")}
        return [rounds[number] for number in sorted(rounds) if number < before_round]
