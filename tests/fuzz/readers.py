"""`make fuzz`: any bytes have to give a timeline or a clear error, in bounded time and memory.

python -m tests.fuzz.readers SECONDS [FIRST_CASE]      With 0 seconds, it runs that one case and shows its error.
"""

import faulthandler
import json
import os
import resource
import sys
import tempfile
import time
import traceback
import warnings
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from itertools import count
from pathlib import Path

from glucofed import GlucofedError, inspect, read_patient, write_plain_table
from tests.fuzz.inputs import case
from tests.support.exports import saved

# The slowest files are those near the limit of 1,000 tables, each of which takes about 15 ms.
MAX_CASE_S, MAX_MEMORY_MB = 20, 1000


def check(number):
    """Returns whether the case gave a timeline. Raises whatever is neither that nor a clear error."""
    files, options = case(number)
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="error"):
        try:
            timeline = read_patient(saved(Path(folder, "p"), files), **options)
        except GlucofedError as error:
            assert str(error).strip()
            return False
        json.dumps(inspect(timeline), allow_nan=False)
        assert all((series.value >= 0).all() for series in timeline.channels.values())
        write_plain_table([timeline], Path(folder, "plain.csv"))
    return True


def fuzz(seconds, first, step):
    numbers = count(first, step)
    outcomes, faults, slowest_s, end_s = Counter(), {}, 0, time.monotonic() + seconds
    while (start_s := time.monotonic()) < end_s:
        number = next(numbers)
        # A hang or a crash in compiled code ends the run, and shows where it was.
        faulthandler.enable()
        faulthandler.dump_traceback_later(6 * MAX_CASE_S, exit=True)
        try:
            outcomes["read" if check(number) else "refused"] += 1
        except Exception as error:
            own = [frame for frame in traceback.extract_tb(error.__traceback__) if "glucofed" in frame.filename]
            place = f"{Path(own[-1].filename).name}:{own[-1].lineno}" if own else "the checks"
            faults.setdefault(f"{type(error).__name__} in {place}", f"case {number}: {str(error)[:100]}")
        slowest_s = max(slowest_s, took_s := time.monotonic() - start_s)
        if took_s > MAX_CASE_S:
            faults.setdefault("too slow", f"case {number}: {took_s:.0f} s")
        if (memory_mb := resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1024) > MAX_MEMORY_MB:
            faults.setdefault("too much memory", f"case {number}: {memory_mb} MB")
    faulthandler.cancel_dump_traceback_later()
    return outcomes, faults, slowest_s, memory_mb


def main(seconds, first=None):
    first = int.from_bytes(os.urandom(4)) if first is None else first
    if not seconds:
        return print("read" if check(first) else "refused")
    workers = os.cpu_count()
    with ProcessPoolExecutor(workers) as pool:
        results = pool.map(partial(fuzz, seconds, step=workers), range(first, first + workers))
        outcomes, faults, slowest_s, memory_mb = zip(*results, strict=True)
    total, faults = sum(outcomes, Counter()), {kind: where for each in faults for kind, where in each.items()}
    print(f"From case {first}: {total['read']:,} read, {total['refused']:,} refused, {len(faults)} kinds of fault.")
    print(f"The slowest case took {max(slowest_s):.1f} s, and a worker at most {max(memory_mb)} MB.")
    print(*(f"{kind}, {where}" for kind, where in faults.items()), sep="\n")
    return bool(faults)


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
