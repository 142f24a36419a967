"""The ClientApp on Ray's workers, each of which runs it on its own copies of the sites' folders.

The files that a call changes go back with the reply. The driver's folders thus always hold the state after the last
reply, from which any other worker can go on.
"""

import math
import os
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

from flwr.app import Context, Message

from glucofed.errors import RunFailedError
from glucofed.flower.simulated import ClientCall, Dispatch
from glucofed.utils.files import make_folder, open_file, remove
from glucofed_client.app import app as client_app
from glucofed_simulations.config import RaySettings
from glucofed_simulations.engine.pool import Actor, WorkerLost, WorkerPool, ray_pool
from glucofed_simulations.engine.worker import RayWorker

# Few enough that the replies on their way fit in Ray's object store.
SITES_PER_JOB = 8
# The content of each file by its path within a site's folder, or None for one that was removed.
Files = Mapping[str, bytes | None]


@contextmanager
def ray_dispatch(settings: RaySettings, useful_workers: int) -> Iterator[Dispatch]:
    with ray_pool(settings, useful_workers) as pool:
        yield partial(_dispatch, pool, {})


def _dispatch(
    pool: WorkerPool, holders: dict[Path, Actor], calls: Sequence[ClientCall], timeout_s: float | None
) -> Iterator[Message]:
    """`holders` has the worker whose copy of each site is up to date."""
    deadline = math.inf if timeout_s is None else time.monotonic() + timeout_s
    by_site = {_site_of(context): (message, context) for message, context in calls}
    asked: dict[Path, Actor] = {}

    def call_for(sites: list[Path], worker: Actor) -> tuple[Any, ...]:
        asked.update(dict.fromkeys(sites, worker))
        # Until its reply is here, nobody is known to have a site's present state.
        files = [None if holders.pop(site, None) is worker else _all_files(site) for site in sites]
        return _reply_for_sites, [by_site[site] for site in sites], files

    workers = pool.ready_workers(deadline)
    if not workers:
        return
    jobs = {
        worker: [share[first : first + SITES_PER_JOB] for first in range(0, len(share), SITES_PER_JOB)]
        for worker, share in placed(list(by_site), workers, holders, _size_bytes).items()
    }
    for sites, result in pool.run(call_for, placed_jobs=jobs, deadline=deadline):
        if isinstance(result, WorkerLost):
            raise RunFailedError(
                f"A Ray worker was lost {result.attempts} times over the same site, perhaps for lack of memory: "
                f"{result.cause}"
            )
        for site, (reply, changed) in zip(sites, result, strict=True):
            _apply_files(changed, site)
            holders[site] = asked[site]
            yield reply


def placed(
    sites: Sequence[Path], workers: Sequence[Actor], holders: Mapping[Path, Actor], size: Callable[[Path], int]
) -> dict[Actor, list[Path]]:
    """A site stays with the worker that has its windows cached, unless that one would get more than an even share."""
    shares: dict[Actor, list[Path]] = {worker: [] for worker in workers}
    most, others = math.ceil(len(sites) / len(workers)), list[Path]()
    for site in sites:
        share = shares.get(holders[site]) if site in holders else None
        (share if share is not None and len(share) < most else others).append(site)
    sizes, loads = {site: size(site) for site in others}, dict.fromkeys(workers, 0)
    for site in sorted(others, key=lambda site: -sizes[site]):
        worker = min(workers, key=lambda worker: (len(shares[worker]), loads[worker]))
        shares[worker].append(site)
        loads[worker] += sizes[site]
    return shares


def _reply_for_sites(
    worker: RayWorker, calls: Sequence[ClientCall], files: Sequence[Files | None]
) -> list[tuple[Message, Files]]:
    return [_reply(worker, *call, own) for call, own in zip(calls, files, strict=True)]


def _reply(worker: RayWorker, message: Message, context: Context, files: Files | None) -> tuple[Message, Files]:
    """The reply, and the files that it changed. `files` is the whole folder, or None if the copy is up to date."""
    site = _site_of(context)
    # The driver's folder of sites differs for each run of a sweep.
    folder = worker.kept(site.parent, Path) / site.name
    if files is not None:
        remove(folder)
        _apply_files(files, folder)
    before = dict(_versions(folder))
    context.node_config = {**context.node_config, "site": str(folder)}
    reply = client_app(message, context)
    after = dict(_versions(folder))
    written = {name: (folder / name).read_bytes() for name in after if after[name] != before.get(name)}
    return reply, dict.fromkeys(before.keys() - after.keys()) | written


def _site_of(context: Context) -> Path:
    return Path(str(context.node_config["site"]))


def _all_files(folder: Path) -> Files:
    return {name: (folder / name).read_bytes() for name, _ in _versions(folder)}


def _size_bytes(folder: Path) -> int:
    return sum(size for _, (*_, size) in _versions(folder))


def _apply_files(files: Files, folder: Path) -> None:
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
