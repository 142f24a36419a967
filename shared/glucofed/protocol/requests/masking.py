"""The requests of secure aggregation, and of the count that comes before it."""

from typing import Literal

import numpy as np
from pydantic import Field

from glucofed.models.base import Forecaster
from glucofed.models.bound import Bound
from glucofed.privacy.masking import ADVERT_BYTES, MAX_GROUP, SEALED_COUNT_BYTES
from glucofed.privacy.shamir import SHARE_BYTES
from glucofed.protocol.requests.base import AggregateRequest, Noise, Request
from glucofed.utils.arrays import Shapes


class Keys(Request):
    """Send a signed key for secure aggregation. A site that would refuse the model or the noise says so now."""

    step: Literal["keys"] = "keys"
    contents = "A public key for masking; no patient data"
    is_supporting = True
    noise: Noise | None

    def reply_shapes(self, model: Forecaster) -> Shapes:
        return {"advert": (ADVERT_BYTES,)}


class Unmask(Request):
    """Reveal the shares of an attempt in which every member of the group took part."""

    step: Literal["unmask"] = "unmask"
    contents = "Secret shares for unmasking the total of all sites; no patient data"
    is_supporting = True
    release: str = Field(pattern=r"^[\w-]{1,140}$")
    members: int = Field(ge=1, le=MAX_GROUP)

    @property
    def title(self) -> str:
        return f"{self.release}-unmask"

    def reply_shapes(self, model: Forecaster) -> Shapes:
        return {"shares": (self.members, SHARE_BYTES), "unreadable": (self.members,)}


class Count(AggregateRequest):
    """Count the patients. Without noise, each site also seals its own count for the others."""

    step: Literal["count"] = "count"
    contents = "The number of patients"

    @property
    def title(self) -> str:
        return super().title if self.noise else self.step

    def shapes(self, model: Forecaster) -> Shapes:
        return {"patients": ()}

    def bounds(self, model: Forecaster) -> dict[str, Bound]:
        return {"patients": Bound(np.zeros(()), 1.0)}

    def reply_shapes(self, model: Forecaster) -> Shapes:
        sealed = {"counts": (len(self.masking.group), SEALED_COUNT_BYTES)} if self.masking and not self.noise else {}
        return super().reply_shapes(model) | sealed


class Floor(Request):
    """Open the counts that the other sites sealed in `Count`. The answer is empty, unless they are too few."""

    step: Literal["floor"] = "floor"
    contents = "Whether the sites have enough patients for this site's policy; no patient data"
    is_supporting = True

    @property
    def title(self) -> str:
        return self.step
