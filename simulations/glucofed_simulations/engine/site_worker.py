"""A Ray worker's side of a simulation. It runs the ClientApp on its own copies of the sites' folders.

The files that a call changes go back with the reply. The driver's folders thus always hold the state after the last
reply, from which any other worker can go on.
"""

import os
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from flwr.app import Context, Message

from glucofed.utils.files import make_folder, open_file, remove, without_flushing
from glucofed_client.app import app as client_app
from glucofed_client.node.warm_up import warm_up
from glucofed_simulations.engine.registered import unpack_plugins
from glucofed_simulations.engine.scratch import Scratch

# The content of each file by its path within a site's folder, or None for one that was removed.
Files = Mapping[str, bytes | None]


class Call(NamedTuple):
    message: Message
    context: Context
    # The whole folder, or None if the worker's copy is up to date.
    files: Files | None


class Answer(NamedTuple):
    reply: Message
    changed: Files


class SiteWorker:
    def __init__(self, scratch: Scratch) -> None:
        self._scratch = scratch
        # By the driver's folder of sites, which differs for each run of a sweep.
        self._copies: dict[Path, Path] = {}

    def prepare(self, plugins: bytes) -> None:
        warm_up()
        unpack_plugins(plugins)

    def answer(self, calls: Sequence[Call]) -> list[Answer]:
        with without_flushing():
            return [self._answer(*call) for call in calls]

    def _answer(self, message: Message, context: Context, files: Files | None) -> Answer:
        folder = self._copy_of(site_of(context))
        if files is not None:
            remove(folder)
            apply_files(files, folder)
        before = dict(_versions(folder))
        context.node_config = {**context.node_config, "site": str(folder)}
        reply = client_app(message, context)
        after = dict(_versions(folder))
        written = {name: (folder / name).read_bytes() for name in after if after[name] != before.get(name)}
        return Answer(reply, dict.fromkeys(before.keys() - after.keys()) | written)

    def _copy_of(self, site: Path) -> Path:
        if site.parent not in self._copies:
            for finished in self._copies.values():
                remove(finished)
            self._copies = {site.parent: self._scratch.new_folder()}
        return self._copies[site.parent] / site.name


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
