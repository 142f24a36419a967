"""`glucofed demo --deployed`."""

import tempfile
from pathlib import Path
from typing import Any

from glucofed.errors import GlucofedError, NoUsablePatientError
from glucofed.features.usable import usable
from glucofed.records.cohort import read_cohort
from glucofed.records.timeline import Timeline
from glucofed.utils.progress import LOGGER, report_progress
from glucofed_client import Site
from glucofed_client.policy import Policy
from glucofed_server.training.run_folder import check_replaceable
from glucofed_simulations.cohorts import warn_of_reading
from glucofed_simulations.local.federation import LocalFederation
from glucofed_simulations.synthetic import generate_cohort

SITES = ("north", "south", "west")
PATIENTS, DAYS = 9, 14
FLOORS = {"min_patients": 2, "min_total_patients": 6}


def deployed_demo(data: Path | None, read_options: dict[str, Any], out: Path, overwrite: bool) -> list[str]:
    """Return a summary line for each site. Only the coordinator's run folder is kept afterwards."""
    check_replaceable(out, overwrite)
    timelines = generate_cohort(PATIENTS, DAYS, seed=0) if data is None else _read(data, read_options)
    lowered = " and ".join(f"{key} from {getattr(Policy.default(), key)} to {value}" for key, value in FLOORS.items())
    LOGGER.warning("The demo's sites lower %s in their policy. Hospitals keep the higher floors.", lowered)
    stage = "Starting a coordinator and three sites"
    report_progress(stage, 0)
    with tempfile.TemporaryDirectory(prefix="glucofed-") as root, LocalFederation(Path(root)) as federation:
        sites = [federation.add_site(name, timelines[at :: len(SITES)], FLOORS) for at, name in enumerate(SITES)]
        federation.start(*SITES)
        federation.wait_until(lambda: federation.online() == set(SITES))
        report_progress(stage, 1, detail=f"(TLS on 127.0.0.1:{federation.port})")
        federation.coordinator.run(f"out={out}", f"overwrite={overwrite}", "preset=fast", f"min_sites={len(SITES)}")
        return [
            f"{site.name} {_adoptions(site)}, and its audit log of {len(site.audit())} entries is intact."
            for site in sites
        ]


def _adoptions(site: Site) -> str:
    in_use = [each["candidate"]["is_in_use"] for each in site.models() if each["patient"] and each["candidate"]]
    return f"made {len(in_use)} personal models and adopted {sum(in_use)}"


def _read(data: Path, read_options: dict[str, Any]) -> list[Timeline]:
    cohort = usable(read_cohort(data, **read_options))
    if not cohort.timelines:
        raise NoUsablePatientError(cohort.left_out)
    warn_of_reading(cohort)
    if len(cohort.timelines) < (needed := len(SITES) * FLOORS["min_patients"]):
        raise GlucofedError(f"Three sites need {needed} usable patients, and {data} has {len(cohort.timelines)}.")
    return list(cohort.timelines.values())
