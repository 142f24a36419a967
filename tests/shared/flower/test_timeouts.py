"""Limits of time on the two ends of a call that have to fit each other."""

import asyncio

import httpx
from flwr.common.constant import HEARTBEAT_MIN_INTERVAL, HEARTBEAT_PATIENCE
from flwr.proto.heartbeat_pb2 import SendNodeHeartbeatRequest
from flwr.supercore.constant import OBJECT_PUSH_SESSION_TTL_SECONDS

from glucofed.flower.internals import fleet_pb2
from glucofed.flower.supernode import _FleetClient
from glucofed_client.node.connection import TIMEOUT
from glucofed_server.hosting import gateway


def test_a_stalled_heartbeat_is_given_up_in_time_for_another_and_a_held_call_is_not():
    def answer(request):
        read_timeouts_s.append(request.extensions["timeout"]["read"])
        return httpx.Response(200)

    read_timeouts_s, client = [], _FleetClient("https://127.0.0.1:1")
    client._client = httpx.Client(transport=httpx.MockTransport(answer), timeout=TIMEOUT)
    client.SendNodeHeartbeat(SendNodeHeartbeatRequest())
    client.ActivateNode(fleet_pb2.ActivateNodeRequest())
    heartbeat_s, other_s = read_timeouts_s
    assert HEARTBEAT_MIN_INTERVAL + heartbeat_s < HEARTBEAT_PATIENCE * HEARTBEAT_MIN_INTERVAL
    assert other_s > gateway.HOLD_S


def test_the_gateway_waits_for_no_upload_that_flower_would_drop(monkeypatch):
    async def body(request, limit_bytes, timeout_s):
        return timeout_s

    monkeypatch.setattr(gateway, "bounded_body", body)
    assert asyncio.run(gateway._body(None, 1, "north")) <= OBJECT_PUSH_SESSION_TTL_SECONDS
