"""How much sooner a study ends on two workers than on one."""

import tempfile
from pathlib import Path

from benchmarks.commands import glucofed_command, measure
from glucofed.utils.terminal import print_table
from glucofed_server.training.run_folder import STUDY_RESULTS


def time_workers(data: Path | None) -> None:
    cohort, seconds, results = f"data={data}" if data else "synthetic.patients=17", {}, set()
    for workers in (1, 2):
        with tempfile.TemporaryDirectory() as out:
            cost = measure(glucofed_command("study", "loso", cohort, f"out={out}", f"ray.workers={workers}"))
            seconds[workers] = cost.seconds
            results.add(Path(out, STUDY_RESULTS).read_text())
    rows = [[str(workers), f"{each:.0f}", f"{seconds[1] / each:.2f}"] for workers, each in seconds.items()]
    print_table([f"Workers for study loso{', synthetic' * (not data)}", "Seconds", "Times faster"], rows)
    print(f"The results are {'the same' if len(results) == 1 else 'different'}.")
