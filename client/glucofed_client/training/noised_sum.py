"""A site draws the noise of an aggregate once. A retry sends the same sum again, so it reveals nothing new."""

import math
from collections.abc import Callable
from pathlib import Path

import numpy as np

from glucofed.privacy import noise
from glucofed.privacy.sums import Sum
from glucofed.protocol.faults import Fault, RefusalError
from glucofed.protocol.requests.base import NOISE_SHARE, AggregateRequest
from glucofed.utils.arrays import from_safetensors, nest, to_safetensors, unnest
from glucofed.utils.files import write_bytes
from glucofed_client.policy import Policy
from glucofed_client.storage.folder import SiteFolder
from glucofed_client.training.masks import Attempt

FORMAT = 1


def noised_sum(
    request: AggregateRequest, attempt: Attempt, exact: Callable[[], Sum], site: SiteFolder, policy: Policy
) -> Sum:
    """The exact count could reveal a patient, so it is withheld. The count of synthetic patients reveals nobody."""
    assert request.noise is not None
    file = site.noised_sum_file(request.run)
    if (total := _read(file, attempt.digest)) is None:
        if request.title in site.ledger.account(request.run).releases:
            raise RefusalError(Fault.ALREADY_RELEASED, f"{request.title} has been answered, with other content.")
        total = exact()
    arrays = dict(total.arrays)
    added = float(arrays.pop(NOISE_SHARE, 0))
    # A peer that is not pinned may be the coordinator's invention, and so may its noise.
    needed = noise.noise_share(trusted_peers=attempt.group_size - 1 if policy.pinned_peers else 0)
    if needed > added:
        arrays = noise.noised(arrays, request.noise.multiplier * math.sqrt(needed - added))
        total = Sum(arrays | {NOISE_SHARE: np.array(needed)}, 0, total.synthetic_patients)
        header = {"format": FORMAT, "digest": list(attempt.digest), "synthetic_patients": total.synthetic_patients}
        stored = {name: np.array(value) for name, value in header.items()} | nest({"sum": total.arrays})
        write_bytes(file, to_safetensors(stored))
    return total


def _read(file: Path, digest: bytes) -> Sum | None:
    if not file.exists():
        return None
    stored = from_safetensors(file.read_bytes())
    if stored["format"] != FORMAT or stored["digest"].tolist() != list(digest):
        return None
    return Sum(unnest(stored, "sum"), 0, int(stored["synthetic_patients"]))
