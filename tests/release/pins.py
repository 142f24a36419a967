"""The lists in interface/. Each line is a fact that a program may rely on."""

import os
from pathlib import Path

LISTS = Path(__file__).parent / "interface"
HEADER = "# What programs may rely on, sorted. Lines are only ever added: see ../README.md.\n"


def pinned(name):
    return {line for line in (LISTS / f"{name}.txt").read_text().splitlines() if line and not line.startswith("#")}


def assert_kept(name, present, prefix=""):
    """Every line of a list that begins with `prefix` is among the present facts, and nothing in it needs more."""
    present = {prefix + fact for fact in present}
    if os.environ.get("PIN_INTERFACE"):
        lines = sorted(pinned(name) | present)
        (LISTS / f"{name}.txt").write_text(HEADER + "".join(f"{line}\n" for line in lines))
    promised = {line for line in pinned(name) if line.startswith(prefix)}
    assert promised, f"interface/{name}.txt has no line that begins with {prefix!r}."
    # "A needs B" runs the other way: it may go, but no pinned A may gain one.
    faults = [f"gone: {line}" for line in promised - present if " needs " not in line]
    faults += [f"newly required: {line}" for line in present - promised if line.rpartition(" needs ")[0] in promised]
    assert not faults, "\n".join([f"This breaks programs that rely on interface/{name}.txt:", *sorted(faults)])


def keys(value, path=""):
    """The path of every key in nested JSON, such as `forecast[].lower`."""
    if isinstance(value, list):
        return {key for item in value for key in keys(item, f"{path}[]")}
    if isinstance(value, dict):
        children = {f"{path}.{key}" if path else str(key): item for key, item in value.items()}
        return {*children, *(key for child, item in children.items() for key in keys(item, child))}
    return set()


def audit_keys(entries):
    """Below these lie the names of a model's arrays, which are no keys of the log."""
    return {f"{entry['event']}.{key}" for entry in entries for key in entry}
