"""glucofed leans on Flower's internals. These tests fail when they change, or when the leaning spreads."""

import ast
import hashlib
import inspect
import re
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
    "superlink.routers.fleet.node_auth": "8646e6bfd8e5",
    "superlink.servicer.fleet.fleet_handlers": "117665fa865c",
    "superlink.servicer.runtime.runtime_handlers": "3facf815e936",
}


INTERNALS = ROOT / "shared" / "glucofed" / "flower" / "internals"
SOURCES = {
    file: file.read_text()
    for folder in ("shared", "server", "client", "simulations")
    for file in (ROOT / folder).rglob("*.py")
}


def imports(source):
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import | ast.ImportFrom):
            yield from [node.module or ""] if isinstance(node, ast.ImportFrom) else (name.name for name in node.names)


def private_names(tree, on_others_only=False):
    """Of the attributes that a tree uses and the functions that it defines."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Attribute) and not (on_others_only and ast.unparse(node.value) in ("self", "cls")):
            yield from re.findall(r"^_[a-z]\w*", node.attr)
        elif isinstance(node, ast.FunctionDef) and not on_others_only:
            yield from re.findall(r"^_[a-z]\w*", node.name)


def private_uses(source, namespace):
    """Private attributes of other objects, and those that a class shares with a base class of Flower's."""
    tree = ast.parse(source)
    found = set(private_names(tree, on_others_only=True)) - {"_asdict", "_fields", "_replace"}
    for kind in (node for node in ast.walk(tree) if isinstance(node, ast.ClassDef)):
        for base in (base for base in kind.bases if ast.unparse(base).partition(".")[0] in namespace):
            for ancestor in getattr(eval(ast.unparse(base), namespace), "__mro__", ()):
                if ancestor.__module__.startswith("flwr"):
                    found |= {*private_names(kind)} & {*private_names(ast.parse(inspect.getsource(ancestor)))}
    return found


def test_one_package_imports_the_internals():
    leaning = [
        file for file, text in SOURCES.items() if {name for name in imports(text) if name[:4] == "flwr"} - PUBLIC
    ]
    assert {file.parent for file in leaning} == {INTERNALS}


def test_no_other_package_touches_a_private_attribute_of_flowers():
    found = {}
    for file, source in SOURCES.items():
        if file.parent != INTERNALS and any(name.startswith(("flwr", "glucofed.flower")) for name in imports(source)):
            module = ".".join(file.relative_to(ROOT).with_suffix("").parts[1:]).removesuffix(".__init__")
            found[module] = private_uses(source, vars(import_module(module)))
    assert "glucofed.flower.link" in found
    assert {module: names for module, names in found.items() if names} == {}


@pytest.mark.parametrize(
    ("source", "names"),
    [
        ("client._client.close()", {"_client"}),
        (
            "class Mine(services.RuntimeGrid):\n def f(self): return self._runtime_client, self._own",
            {"_runtime_client"},
        ),
        ("class Mine(services.FleetClient):\n def _unary_unary(self): pass", {"_unary_unary"}),
    ],
)
def test_each_kind_of_private_use_is_noticed(source, names):
    assert private_uses(source, {"services": services}) == names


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
