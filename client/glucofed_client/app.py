"""The ClientApp. Its node config names the site's folder under `site`."""

import traceback
from contextlib import suppress
from functools import lru_cache
from pathlib import Path
from typing import Any

from flwr.app import Context, Message
from flwr.clientapp import ClientApp

from glucofed.errors import GlucofedError
from glucofed.evaluation.alone import batches_alone, is_over_limit
from glucofed.models.base import Forecaster
from glucofed.models.networks.device import training_on
from glucofed.models.registry import model_type
from glucofed.protocol.faults import Fault, RefusalError
from glucofed.protocol.requests.base import Request
from glucofed.protocol.requests.fitting import Train
from glucofed.protocol.requests.scoring import Scoring
from glucofed.protocol.wire import Packet, decode_request, encode_sum
from glucofed.utils.arrays import Arrays
from glucofed.utils.files import locked, write_text
from glucofed.utils.progress import LOGGER
from glucofed_client.policy import Policy
from glucofed_client.policy_upgrade import upgrade_policy
from glucofed_client.storage.folder import SiteFolder
from glucofed_client.training.aggregate import answer
from glucofed_client.training.snapshot import LOCK_WAIT_S, remove_withdrawn
from glucofed_client.training.steps import client_strategy

app = ClientApp()


@app.query()
def reply(message: Message, context: Context) -> Message:
    """No exception gets past this function: Flower would pass its text on to the coordinator."""
    site = SiteFolder(Path(str(context.node_config["site"])))
    try:
        policy = _policy(site)
        request, arrays, model, attachment = _checked_request(message, policy)
        with locked(site.request_lock_file, "A patient is being erased.", LOCK_WAIT_S), training_on(policy.device):
            remove_withdrawn(site, request.run, policy)
            total = answer(request, arrays, model, attachment, site, policy)
        return Message(encode_sum(total).content(), reply_to=message)
    except RefusalError as refusal:
        LOGGER.info("Refused a request: %s", refusal)
        return refusal.fault.reply_to(message)
    except Exception as error:
        with suppress(OSError):
            write_text(site.failure_file, traceback.format_exc())
        LOGGER.info("Failed a request: %s: %s (more in %s)", type(error).__name__, error, site.failure_file)
        return Fault.SITE_FAILED.reply_to(message)


def _policy(site: SiteFolder) -> Policy:
    try:
        upgrade_policy(site)
        return Policy.read(site.policy_file)
    except GlucofedError as error:
        raise RefusalError(Fault.BAD_POLICY, str(error)) from None


def _checked_request(message: Message, policy: Policy) -> tuple[Request, Arrays, Forecaster, Any]:
    """Decode the request and check it against the policy. Each check comes before the work that it limits."""
    try:
        packet = Packet.of(message.content)
        policy.check_size(len(packet.payload))
        request = decode_request(packet)
        policy.check_request(request)
        arrays, model, attachment = _unpacked(packet, tuple(model_type(spec.name) for spec in request.models()))
        batches = _batches(request, model)
    except (ValueError, GlucofedError) as error:
        raise RefusalError(Fault.BAD_REQUEST, f"it is malformed: {str(error)[:300]!r}") from None
    policy.check_work(batches)
    return request, arrays, model, attachment


def _batches(request: Request, model: Forecaster) -> int:
    """The most that the request can train for one patient. Raises ValueError or GlucofedError if it is malformed."""
    batches = max(member.batches_per_request() for member in model.family())
    if isinstance(request, Train):
        return batches * client_strategy(request).trainings_per_round
    if isinstance(request, Scoring):
        request.baseline.untrained(request.seed)
        if request.extras.alone and not is_over_limit(model):
            return max(batches, batches_alone(model))
    return batches


@lru_cache(maxsize=1)
def _unpacked(packet: Packet, _classes: object) -> tuple[Arrays, Forecaster, Any]:
    """A simulation's worker gets the same packet for many sites. A name may come to stand for another class."""
    request, arrays = decode_request(packet), packet.arrays()
    model = request.model.untrained(seed=0) if request.is_supporting else request.model.with_arrays(arrays)
    request.reply_shapes(model)
    return arrays, model, request.attachment(model, arrays)
