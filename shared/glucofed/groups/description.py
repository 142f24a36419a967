"""description.json: Table 1 of a cohort or a federation."""

from importlib.metadata import version
from typing import Literal

from pydantic import Field

from glucofed.groups.tables import GroupTables
from glucofed.models.provenance import Privacy
from glucofed.records.left_out import Cause

FILE_NAME = "description.json"


class Description(GroupTables):
    format: Literal[1] = 1
    version: str = Field(default_factory=lambda: version("glucofed"))
    synthetic: bool
    # How many records were left out, by cause. None with noise, which would swamp so few.
    left_out: dict[Cause, int] | None
    # None with noise.
    data_sha256: str | None
    # Those of a federation.
    sites: list[str] = Field(default_factory=list)
    privacy: Privacy | None = None
