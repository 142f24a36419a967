"""A start with many new exports has several processes read them into cache/.

The service then finds them there, as on a restart. Whatever a process leaves out, the service reads itself.
"""

import json
import os
import subprocess
import sys
import tempfile
from contextlib import suppress
from pathlib import Path

from glucofed.deployment.children import Child, cores, end, exit_with_parent, spawn
from glucofed.records.cohort import FilesByPatient
from glucofed.records.options import ReadOptions
from glucofed_client.storage.export_cache import ExportCache
from glucofed_client.storage.folder import SiteFolder
from glucofed_client.storage.scratch import Scratch
from glucofed_client.storage.watching import WatchedCohort

# A process takes about as long to start as to read this much.
MIN_BYTES_PER_PROCESS = 15_000_000
# Each takes about 200 MB.
MAX_PROCESSES = 4


def restored_cohort(site: SiteFolder, data: Path, options: ReadOptions, scratch: Scratch) -> WatchedCohort:
    cache = ExportCache(site, options, scratch)
    cohort = WatchedCohort.restored(data, options, cache)
    if not cache.is_used or (count := _process_count(unread := cohort.unread())) < 2:
        return cohort
    with suppress(OSError):
        _read_in_processes(site, data, options, [list(unread)[share::count] for share in range(count)])
    return WatchedCohort.restored(data, options, cache)


def _read_in_processes(site: SiteFolder, data: Path, options: ReadOptions, shares: list[list[str]]) -> None:
    children: list[Child] = []
    try:
        for entries in shares:
            children.append(_start(site, data, options, entries))
        for child in children:
            child.wait()
    finally:
        end(*children)


def _process_count(unread: FilesByPatient) -> int:
    size_bytes = 0
    for path in {file.on_disk for files in unread.values() for file in files}:
        with suppress(OSError):
            size_bytes += path.stat().st_size
    return min(cores(), MAX_PROCESSES, len(unread), size_bytes // MIN_BYTES_PER_PROCESS)


def _start(site: SiteFolder, data: Path, options: ReadOptions, entries: list[str]) -> Child:
    given = [options.timezone and options.timezone.key, options.date_order, options.units, dict(options.columns)]
    # The entries' names are patients' ids, and every user of the machine can see a command's arguments.
    with tempfile.TemporaryFile("w+", dir=site.path) as job:
        json.dump([given, entries], job)
        job.seek(0)
        return spawn(__name__, site.path, data, job.fileno(), handles=[job.fileno()], errors=subprocess.DEVNULL)


def main(folder: str, data: str, job_handle: str) -> None:
    exit_with_parent()
    with os.fdopen(int(job_handle)) as job:
        given, entries = json.load(job)
    site, options = SiteFolder(Path(folder)), ReadOptions.parse(*given)
    WatchedCohort(Path(data), options, ExportCache(site, options, Scratch(site.path))).read_into_cache(entries)


if __name__ == "__main__":
    main(*sys.argv[1:])
