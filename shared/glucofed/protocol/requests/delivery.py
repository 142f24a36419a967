"""The request that ends a run."""

from typing import Literal

from pydantic import field_validator

from glucofed.models.provenance import Provenance
from glucofed.protocol.requests.base import Request


class Deliver(Request):
    """Consider the finished model, and a personal model for each patient. The answer is empty, whatever the verdict."""

    step: Literal["deliver"] = "deliver"
    contents = "A receipt for the finished model; no patient data"
    synthetic: bool
    provenance: Provenance | None = None

    @field_validator("provenance")
    @classmethod
    def _is_of_a_run(cls, provenance: Provenance | None) -> Provenance | None:
        if provenance is not None and provenance.run is None:
            raise ValueError("only a site's own copy of the starter model has no run")
        return provenance
