"""glucofed leans on Flower's internals. These tests fail when they change, or when the leaning spreads."""

import ast
import hashlib
import inspect
from importlib import import_module
from importlib.metadata import version

import pytest

from glucofed.flower.bundle import BUNDLE_HASH
from glucofed.flower.internals import services
from glucofed.protocol.wire import PROTOCOL
from glucofed_server.hosting.gateway import FLEET, FLEET_CALLS
from tests.support.paths import ROOT

PUBLIC = {"flwr.app", "flwr.clientapp", "flwr.serverapp"}
# The modules whose behaviour the adapters rely on or replace. On a change, read it, mend them, and note the new hash.
REVIEWED = {
    "supernode.start_client_internal": "d6342f743fdf",
    "supernode.fleet_http_connection": "8b90826f407a",
    "supernode.fleet_http_client": "9b09bd3e5237",
    "supercore.protobuf.client": "0bb91b4a9336",
    "supercore.heartbeat": "5eee250956e1",
    "superlink.main": "500f01979e16",
    "superlink.grid.http_grid": "0c33918af501",
    "superlink.routers.control.middlewares": "ab2711d4806d",
    "superlink.routers.fleet.middlewares": "7c8ac1dc22ae",
    "superlink.routers.fleet.node_auth": "8646e6bfd8e5",
    "superlink.servicer.fleet.fleet_handlers": "117665fa865c",
    "superlink.servicer.runtime.runtime_handlers": "3facf815e936",
}


def test_one_package_imports_the_internals():
    def imports(file):
        for node in ast.walk(ast.parse(file.read_text())):
            if isinstance(node, ast.Import | ast.ImportFrom):
                yield from [node.module] if isinstance(node, ast.ImportFrom) else (name.name for name in node.names)

    files = [file for folder in ("shared", "server", "client", "simulations") for file in (ROOT / folder).rglob("*.py")]
    leaning = [file for file in files if {name for name in imports(file) if name.startswith("flwr")} - PUBLIC]
    assert {file.parent for file in leaning} == {ROOT / "shared" / "glucofed" / "flower" / "internals"}


@pytest.mark.parametrize("module", REVIEWED)
def test_the_internals_are_those_that_were_reviewed(module):
    source = inspect.getsource(import_module(f"flwr.{module}"))
    assert (version("flwr"), hashlib.sha256(source.encode()).hexdigest()[:12]) == ("1.42.0", REVIEWED[module])


def test_the_gateway_passes_every_fleet_call_but_those_that_register():
    offered = {path for path in services.superlink_app().openapi()["paths"] if path.startswith(FLEET)}
    assert offered - FLEET_CALLS.keys() == {f"{FLEET}register-node", f"{FLEET}unregister-node"}
    assert FLEET_CALLS.keys() <= offered


def test_the_bundle_changes_only_with_the_protocol():
    """Sites of every version that speaks this protocol know the bundle by this hash."""
    assert (PROTOCOL, BUNDLE_HASH) == (3, "562e627e633c123375e7b8ac419f7b72d7f2aba8e66c27049372824b2370a3eb")
