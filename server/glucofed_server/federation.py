"""One exchange: a request goes to the sites, and one sum comes back."""

from dataclasses import dataclass

import numpy as np
from flwr.app import Message
from flwr.serverapp import Grid

from glucofed.arrays import Arrays, all_finite
from glucofed.errors import RunFailedError
from glucofed.protocol.requests import Request
from glucofed.protocol.sums import Sum
from glucofed.protocol.wire import MESSAGE_TYPE, decode_sum, encode_request


@dataclass(frozen=True)
class Federation:
    grid: Grid
    timeout_s: float

    def nodes(self) -> list[int]:
        return sorted(self.grid.get_node_ids())

    def sample(self, fraction: float, seed: int) -> list[int]:
        nodes = self.nodes()
        count = max(1, round(fraction * len(nodes)))
        return sorted(nodes[index] for index in np.random.default_rng(seed).permutation(len(nodes))[:count])

    def exchange(self, request: Request, arrays: Arrays, nodes: list[int]) -> Sum:
        content = encode_request(request, arrays)
        messages = [Message(content, node, MESSAGE_TYPE, ttl=self.timeout_s) for node in nodes]
        replies = {m.metadata.src_node_id: m for m in self.grid.send_and_receive(messages, timeout=self.timeout_s)}
        total = Sum()
        # Floating-point addition depends on its order, so the order is that of the nodes and not of their replies.
        for node in nodes:
            try:
                total += _checked_sum(replies.pop(node, None), self.timeout_s)
            except (ValueError, KeyError) as fault:
                raise RunFailedError(f"Site {node} failed the {request.step} step: {fault}.") from None
        return total


def _checked_sum(reply: Message | None, timeout_s: float) -> Sum:
    if reply is None:
        raise ValueError(f"no answer within timeout_s={timeout_s:g}")
    if reply.has_error():
        raise ValueError(reply.error.reason)
    total = decode_sum(reply.content)
    if not all_finite(total.arrays):
        raise ValueError("its sum holds NaN or infinite values")
    return total
