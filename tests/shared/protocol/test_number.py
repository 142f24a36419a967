"""Releases with one protocol number federate, so the number must rise when the messages change."""

import hashlib
import json

from glucofed.models.spec import ModelSpec, model_arrays
from glucofed.protocol.faults import Fault
from glucofed.protocol.kinds import REQUEST
from glucofed.protocol.requests.base import Noise
from glucofed.protocol.requests.fitting import Statistics, Train, Validate
from glucofed.protocol.requests.masking import Count
from glucofed.protocol.requests.scoring import Compare, Evaluate, Extras, Personalize
from glucofed.protocol.requests.tables import Describe, GroupScores
from glucofed.protocol.wire import PROTOCOL
from glucofed.utils.arrays import shapes
from tests.support.models import untrained

# The line of a protocol that has been released never changes.
FINGERPRINTS = {3: "b2ac34c251eff4f5"}


def without_prose(schema):
    if isinstance(schema, dict):
        return {key: without_prose(value) for key, value in schema.items() if key not in ("title", "description")}
    return list(map(without_prose, schema)) if isinstance(schema, list) else schema


def messages():
    """Their form alone. A change in what a number means, or in how masks are made, goes unseen."""
    model, noise = untrained("mlp"), Noise(multiplier=1, run_multiplier=1)
    spec, baseline = ModelSpec.of(model), ModelSpec.of(untrained("arx"))
    common = {"run": "a", "model": spec, "seed": 0}
    exact = [
        Statistics(**common),
        Validate(**common, number=0, candidates=1),
        Train(**common, round=0, rounds=1),
    ]
    either = [
        Count(**common),
        Describe(**common, by=()),
        GroupScores(**common, by=()),
        Personalize(**common),
        Compare(**common, previous=spec, previous_run="b"),
        Evaluate(**common, baseline=baseline, extras=Extras(staying_out=True, dose_response=True, alone=True)),
    ]
    noised = [request.model_copy(update={"noise": noise}) for request in either]
    return {
        "requests": without_prose(REQUEST.json_schema()),
        "settings": [sorted(spec.settings), sorted(baseline.settings)],
        "arrays": shapes(model_arrays(model)),
        "sums": [request.sum_shapes(model) for request in (*exact, *either, *noised)],
        "faults": {fault.name: fault.value for fault in Fault},
    }


def test_the_messages_are_those_of_this_protocol():
    found = hashlib.sha256(json.dumps(messages(), sort_keys=True).encode()).hexdigest()[:16]
    assert FINGERPRINTS.get(PROTOCOL) == found, (
        f"The messages have changed. If protocol {PROTOCOL} has been released, raise PROTOCOL. Then enter {found!r}."
    )
