"""The public cohorts of the starter model, and where the models that leave one out are kept."""

from pathlib import Path

from glucofed.features.usable import usable
from glucofed.records.cohort import read_cohort
from glucofed.records.timeline import Timeline

# Each cohort's place in the folder of cohorts.
COHORTS = {
    "t1d-uom": "t1d-uom",
    "azt1d": "azt1d",
    "hupa-ucm": "plain/hupa-ucm",
    "brist1d": "plain/brist1d",
    "physiocgm": "plain/physiocgm",
}
# It is only ever scored on, since its licence is not known.
TYPE_2 = "plain/shanghai-t2"


def read_public(folder: Path, name: str) -> list[Timeline]:
    return list(usable(read_cohort(folder / COHORTS.get(name, name))).timelines.values())


def starter_without(name: str) -> Path:
    return Path("runs/starter") / f"without-{name}"
