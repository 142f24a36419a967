"""Simulated sites that a test asks one message at a time, as a coordinator that breaks the rules could."""

import secrets
from itertools import count as counting

import numpy as np
from flwr.app import Message

from glucofed import load_model
from glucofed.flower.simulated import simulated_run
from glucofed.models.spec import ModelSpec, model_arrays
from glucofed.privacy import fixed_point, masking
from glucofed.protocol.faults import Fault, fault_of
from glucofed.protocol.requests.base import Masking
from glucofed.protocol.requests.fitting import Statistics
from glucofed.protocol.requests.masking import Keys, Unmask
from glucofed.protocol.wire import MESSAGE_TYPE, Packet, decode_sum, encode_request
from glucofed_simulations.config import SimulationConfig
from glucofed_simulations.sites import RUN, call_clients, federate, make_sites, pin_each_other
from tests.support.models import untrained


def run_config_of(*overrides):
    return SimulationConfig.compose(["data=d", "out=o", *overrides]).run


class Sites:
    def __init__(self, timelines, folder, count=None, model="arx"):
        self.folder, self.model = folder, untrained(model, "local_steps=2", "tune_steps=2")
        self._numbers = counting(1)
        self.all = make_sites(timelines, count, run_config_of("model=arx", "privacy=dp"), folder)

    def request(self, kind=Statistics, **fields):
        return kind(**{"run": RUN, "model": ModelSpec.of(self.model), "seed": 0} | fields)

    def ask(self, site, request, arrays=None):
        """The site's sum, or its fault."""
        content = encode_request(request, self._arrays(request) if arrays is None else arrays).content()
        with simulated_run({"site": {"site": str(site.path)}}, call_clients, {}) as (grid, _):
            (reply,) = grid.send_and_receive([Message(content, *grid.get_node_ids(), MESSAGE_TYPE)])
        return fault_of(reply) if reply.has_error() else decode_sum(Packet.of(reply.content))

    def _arrays(self, request):
        arrays = model_arrays(self.model)
        if request.step == "gradient":
            return arrays | request.attach(np.eye(self.model.head_features, request.directions))
        return arrays | request.attach(load_model()) if request.step == "compare" else arrays

    def pin_each_other(self):
        pin_each_other(self.all)

    def adverts(self, group, noise=None):
        return [self.ask(site, self.request(Keys, noise=noise), {}).arrays["advert"].tobytes() for site in group]

    def attempt(self, adverts, kind=Statistics, **fields):
        attempt = Masking(nonce=secrets.token_hex(16), group=tuple(adverts), number=next(self._numbers))
        return self.request(kind, masking=attempt, **fields)

    def shares(self, site, attempt, replies):
        request = self.request(Unmask, release=attempt.title, members=len(replies))
        return self.ask(site, request, {"sealed": np.stack([reply.arrays["sealed"] for reply in replies])})

    def opened(self, group, kind=Statistics, **fields):
        """A whole masked release: its sum, or the first fault."""
        attempt = self.attempt(self.adverts(group, fields.get("noise")), kind, **fields)
        replies = [self.ask(site, attempt) for site in group]
        if faults := [reply for reply in replies if isinstance(reply, Fault)]:
            return faults[0]
        shares = {place: self.shares(site, attempt, replies).arrays["shares"] for place, site in enumerate(group)}
        words = masking.unmask(np.sum([reply.arrays["masked"] for reply in replies], axis=0), shares)
        return fixed_point.decode(words, attempt.sum_shapes(self.model))

    def fit(self, *overrides, dispatch=call_clients):
        """With the real ServerApp. Called again, it resumes."""
        run_config = run_config_of(*overrides)
        federate(run_config, self.all, dispatch, self.folder / "run", fit_only=True)
        return load_model(self.folder / "run" / "checkpoints" / run_config.model.name)
