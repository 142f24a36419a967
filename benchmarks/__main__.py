"""`make bench`."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from benchmarks.adoption import score_adoption
from benchmarks.beside_pfl import time_beside_pfl
from benchmarks.commands import time_commands
from benchmarks.default_model import score_seeds, time_beside_stock, time_scale, time_warm_forecast
from benchmarks.describing import time_describing
from benchmarks.exchange import time_exchanges
from benchmarks.joining import score_joining
from benchmarks.many_sites import time_many_sites
from benchmarks.masking import time_masking
from benchmarks.noise import score_noise_at_scale, score_noise_on_cohorts
from benchmarks.physiology import score_intervals, time_fit
from benchmarks.reading import time_reading
from benchmarks.unusual_insulin import score_unusual_insulin
from benchmarks.versions import time_versions
from benchmarks.ward import time_large_ward, time_report, time_review, time_service
from benchmarks.workers import time_workers

REFERENCE, COHORTS = Path("../shared/reference"), Path("../shared/cohorts")


class Part(StrEnum):
    READING = "reading"
    DESCRIBE = "describe"
    EXCHANGE = "exchange"
    MASKING = "masking"
    MANY_SITES = "many-sites"
    COMMANDS = "commands"
    STOCK = "stock"
    VERSIONS = "versions"
    PFL = "pfl"
    SEEDS = "seeds"
    JOINING = "joining"
    ADOPTION = "adoption"
    NOISE = "noise"
    NOISE_AT_SCALE = "noise-at-scale"
    WORKERS = "workers"
    SCALE = "scale"
    PHYSIOLOGY = "physiology"
    POSTERIORS = "posteriors"
    FORECAST = "forecast"
    UNUSUAL_INSULIN = "unusual-insulin"
    SERVICE = "service"
    LARGE_WARD = "large-ward"
    REVIEW = "review"
    REPORT = "report"


def benchmark(
    parts: Annotated[list[Part] | None, typer.Argument(help="All of them, if none is named.")] = None,
    data: Annotated[Path | None, typer.Option(help="A cohort on which to run every model.")] = None,
    reference: Annotated[Path, typer.Option(help="The folder of the plain Flower recipe.")] = REFERENCE,
    cohorts: Annotated[Path, typer.Option(help="The folder of the starter model's cohorts.")] = COHORTS,
    start: Annotated[str, typer.Option(help="For `stock` and `seeds`: weights that never saw --data.")] = "auto",
    against: Annotated[
        Path | None,
        typer.Option(help="For `versions` and `service`: another version, from `pip install --no-deps --target PATH`."),
    ] = None,
) -> None:
    if against and not (against / "glucofed").is_dir():
        raise typer.BadParameter(f"{against} holds no installation of glucofed.", param_hint="--against")
    measures = {
        Part.READING: time_reading,
        Part.DESCRIBE: lambda: time_describing(data),
        Part.EXCHANGE: time_exchanges,
        Part.MASKING: lambda: time_masking(data),
        Part.MANY_SITES: time_many_sites,
        Part.COMMANDS: lambda: time_commands(data),
        Part.STOCK: lambda: time_beside_stock(data, reference, start),
        Part.VERSIONS: lambda: time_versions(data, against),
        Part.PFL: time_beside_pfl,
        Part.SEEDS: lambda: score_seeds(data, start),
        Part.JOINING: lambda: score_joining(cohorts),
        Part.ADOPTION: lambda: score_adoption(cohorts),
        Part.NOISE: lambda: score_noise_on_cohorts(cohorts),
        Part.NOISE_AT_SCALE: score_noise_at_scale,
        Part.WORKERS: lambda: time_workers(data),
        Part.SCALE: time_scale,
        Part.PHYSIOLOGY: time_fit,
        Part.POSTERIORS: score_intervals,
        Part.FORECAST: time_warm_forecast,
        Part.UNUSUAL_INSULIN: lambda: score_unusual_insulin(cohorts),
        Part.SERVICE: lambda: time_service(against),
        Part.LARGE_WARD: time_large_ward,
        Part.REVIEW: time_review,
        Part.REPORT: time_report,
    }
    for part in parts or Part:
        measures[part]()
        print()


if __name__ == "__main__":
    typer.run(benchmark)
