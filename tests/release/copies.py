"""Working copies of what the releases stored."""

import json
import lzma
import math
from pathlib import Path

from tests.release.credentials import make_secrets
from tests.release.editing import edit_json, execute
from tests.release.running import HOST

STORED = Path(__file__).parent / "stored"
RELEASES = sorted(folder.name for folder in STORED.glob("[0-9]*"))
FIRST = "0.1.0"
SITES = ("north", "south")
# A site in no federation, which the first release lacks.
WARD = "ward"
PATIENT = "run/synthetic-cohort/synthetic-01.csv"
# In place of the folder in which the files were made.
ROOT = "{root}"
TOLERANCE = 1e-3


def unpack(release, root):
    """The files as they are stored: without secrets, and with nothing compressed."""
    for file in (file for file in (STORED / release).rglob("*") if file.is_file()):
        copy, content = root / file.relative_to(STORED / release), file.read_bytes()
        if file.suffix == ".xz":
            copy, content = copy.with_suffix(""), lzma.decompress(content)
        copy.parent.mkdir(parents=True, exist_ok=True)
        copy.write_bytes(content)
    return root


def restore(release, root, port):
    """The files as the release would have left them in `root`, for a coordinator at `port`."""
    hub, sites = unpack(release, root) / "hub", [root / name for name in SITES]
    make_secrets(hub, sites)
    move(root, ROOT, str(root))
    execute(hub / "state.db", "UPDATE address SET port = ?", port)
    for file in (*(site / "site.json" for site in sites), *hub.glob("invitations/*.json")):
        edit_json(file, coordinator={"host": HOST, "port": port})
    for file in root.glob("*/feeds/*/address.json"):
        edit_json(file, url=f"http://{HOST}:{port}")
    return root


def move(root, old, new):
    """Changes the absolute paths that the folders hold."""
    execute(root / "hub/state.db", "UPDATE runs SET folder = replace(folder, ?, ?)", old, new)
    for file in (*root.glob("*/site.json"), *root.glob("*/source.json")):
        edit_json(file, data=json.loads(file.read_text())["data"].replace(old, new))


def answer(root, name):
    """What the release itself made of its files."""
    return json.loads((root / "answers" / f"{name}.json").read_text().replace(ROOT, str(root)))


def assert_same(then, now, tolerance=TOLERANCE):
    faults = list(_differences(then, now, tolerance, ""))
    assert not faults, "\n".join([f"{len(faults)} values differ from the release's:", *faults[:20]])


def _differences(then, now, tolerance, path):
    """Keys may be added."""
    if isinstance(then, dict) and isinstance(now, dict):
        for key, value in then.items():
            yield from _differences(value, now.get(key, "(missing)"), tolerance, f"{path}/{key}")
    elif isinstance(then, list) and isinstance(now, list) and len(then) == len(now):
        for index, pair in enumerate(zip(then, now, strict=True)):
            yield from _differences(*pair, tolerance, f"{path}/{index}")
    elif then != now and not (
        isinstance(then, float) and isinstance(now, float | int) and math.isclose(then, now, abs_tol=tolerance)
    ):
        yield f"{path}: was {then!r:.200}, is {now!r:.200}"
