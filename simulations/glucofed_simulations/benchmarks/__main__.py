"""`make bench`."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from glucofed_simulations.benchmarks.commands import time_commands
from glucofed_simulations.benchmarks.exchange import time_exchanges
from glucofed_simulations.benchmarks.masking import time_masking
from glucofed_simulations.benchmarks.reading import time_reading


class Part(StrEnum):
    READING = "reading"
    EXCHANGE = "exchange"
    MASKING = "masking"
    COMMANDS = "commands"


def benchmark(
    parts: Annotated[list[Part] | None, typer.Argument(help="All of them, if none is named.")] = None,
    data: Annotated[Path | None, typer.Option(help="A cohort on which to run every model.")] = None,
) -> None:
    measures = {
        Part.READING: time_reading,
        Part.EXCHANGE: time_exchanges,
        Part.MASKING: lambda: time_masking(data),
        Part.COMMANDS: lambda: time_commands(data),
    }
    for part in parts or Part:
        measures[part]()
        print()


if __name__ == "__main__":
    typer.run(benchmark)
