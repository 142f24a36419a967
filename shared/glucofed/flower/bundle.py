"""The app bundle. Flower needs one for each run; ours holds no code, and only names the installed apps."""

import hashlib
import io
import zipfile

from glucofed.protocol.wire import PROTOCOL

PROJECT = f"""\
[project]
name = "glucofed"
version = "{PROTOCOL}.0.0"

[tool.flwr.app]
publisher = "glucofed"

[tool.flwr.app.components]
serverapp = "glucofed_server.app:app"
clientapp = "glucofed_client.app:app"
"""


def pack(files: dict[str, bytes]) -> bytes:
    """Uncompressed and undated, so that every machine makes the same bytes."""
    listing = "\n".join(f"{name},{hashlib.sha256(data).hexdigest()},{8 * len(data)}" for name, data in files.items())
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for name, data in {**files, ".info/CONTENT": listing.encode()}.items():
            archive.writestr(zipfile.ZipInfo(name), data)
    return buffer.getvalue()


BUNDLE = pack({"pyproject.toml": PROJECT.encode()})
BUNDLE_HASH = hashlib.sha256(BUNDLE).hexdigest()
