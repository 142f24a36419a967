"""A worker's side of a simulation. It runs the ClientApp on its own copies of the sites' folders.

The files that a call changes go back with the reply. The driver's folders thus always hold the state after the last
reply, from which any other worker can go on.
"""

import os
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

from flwr.app import Context, Message

from glucofed.flower.simulated import ClientCall
from glucofed.utils.files import make_folder, open_file, remove
from glucofed_client.app import app as client_app
from glucofed_simulations.engine.worker import RayWorker

# The content of each file by its path within a site's folder, or None for one that was removed.
Files = Mapping[str, bytes | None]


def reply_for_sites(
    worker: RayWorker, calls: Sequence[ClientCall], files: Sequence[Files | None]
) -> list[tuple[Message, Files]]:
    return [_reply(worker, *call, own) for call, own in zip(calls, files, strict=True)]


def _reply(worker: RayWorker, message: Message, context: Context, files: Files | None) -> tuple[Message, Files]:
    """The reply, and the files that it changed. `files` is the whole folder, or None if the copy is up to date."""
    site = site_of(context)
    # The driver's folder of sites differs for each run of a sweep.
    folder = worker.kept(site.parent, Path) / site.name
    if files is not None:
        remove(folder)
        apply_files(files, folder)
    before = dict(_versions(folder))
    context.node_config = {**context.node_config, "site": str(folder)}
    reply = client_app(message, context)
    after = dict(_versions(folder))
    written = {name: (folder / name).read_bytes() for name in after if after[name] != before.get(name)}
    return reply, dict.fromkeys(before.keys() - after.keys()) | written


def site_of(context: Context) -> Path:
    return Path(str(context.node_config["site"]))


def all_files(folder: Path) -> Files:
    return {name: (folder / name).read_bytes() for name, _ in _versions(folder)}


def size_bytes(folder: Path) -> int:
    return sum(size for _, (*_, size) in _versions(folder))


def apply_files(files: Files, folder: Path) -> None:
    """Nothing reads the folder meanwhile, and it is thrown away after a crash, so the files are written in place."""
    for name, content in files.items():
        if content is None:
            (folder / name).unlink()
        else:
            make_folder((folder / name).parent)
            with open_file(folder / name, "wb") as file:
                file.write(content)


def _versions(folder: Path | str, prefix: str = "") -> Iterator[tuple[str, tuple[int, int, int]]]:
    with os.scandir(folder) as entries:
        for entry in entries:
            if entry.is_dir():
                yield from _versions(entry.path, f"{prefix}{entry.name}/")
            else:
                status = entry.stat()
                yield prefix + entry.name, (status.st_ino, status.st_mtime_ns, status.st_size)
