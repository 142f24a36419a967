"""The driver's side of a simulation: which worker answers for which site, and what it must be sent."""

import math
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

from flwr.app import Message

from glucofed.errors import RunFailedError
from glucofed.flower.simulated import ClientCall, Dispatch
from glucofed_simulations.config import RaySettings
from glucofed_simulations.engine.pool import Actor, WorkerLost, WorkerPool, ray_pool
from glucofed_simulations.engine.site_copies import all_files, apply_files, reply_for_sites, site_of, size_bytes

# Few enough that the replies on their way fit in Ray's object store.
SITES_PER_JOB = 8


@contextmanager
def ray_dispatch(settings: RaySettings, useful_workers: int) -> Iterator[Dispatch]:
    with ray_pool(settings, useful_workers) as pool:
        yield partial(_dispatch, pool, {})


def _dispatch(
    pool: WorkerPool, holders: dict[Path, Actor], calls: Sequence[ClientCall], timeout_s: float | None
) -> Iterator[Message]:
    """`holders` has the worker whose copy of each site is up to date."""
    deadline = math.inf if timeout_s is None else time.monotonic() + timeout_s
    by_site = {site_of(context): (message, context) for message, context in calls}
    asked: dict[Path, Actor] = {}

    def call_for(sites: list[Path], worker: Actor) -> tuple[Any, ...]:
        asked.update(dict.fromkeys(sites, worker))
        # Until its reply is here, nobody is known to have a site's present state.
        files = [None if holders.pop(site, None) is worker else all_files(site) for site in sites]
        return reply_for_sites, [by_site[site] for site in sites], files

    workers = pool.ready_workers(deadline)
    if not workers:
        return
    jobs = {
        worker: [share[first : first + SITES_PER_JOB] for first in range(0, len(share), SITES_PER_JOB)]
        for worker, share in placed(list(by_site), workers, holders, size_bytes).items()
    }
    for sites, result in pool.run(call_for, placed_jobs=jobs, deadline=deadline):
        if isinstance(result, WorkerLost):
            raise RunFailedError(
                f"A Ray worker was lost {result.attempts} times over the same site, perhaps for lack of memory: "
                f"{result.cause}"
            )
        for site, (reply, changed) in zip(sites, result, strict=True):
            apply_files(changed, site)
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
