"""Simulated sites: a folder for each, and running the ServerApp and the ClientApp on them."""

from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import yaml
from flwr.app import Message, UserConfig

from glucofed.errors import RunFailedError
from glucofed.flower.simulated import ClientCall, Dispatch, simulated_run
from glucofed.models.networks.device import Device
from glucofed.models.registry import model_names
from glucofed.privacy.identity import fingerprint, new_identity
from glucofed.protocol.requests.base import MAX_MESSAGE_BYTES
from glucofed.records.timeline import Timeline
from glucofed.strategies.registry import strategy_names
from glucofed.utils.files import remove, write_bytes, write_text
from glucofed_client.app import app as client_app
from glucofed_client.policy import DEFAULT_POLICY, NO_FLOORS
from glucofed_client.storage.folder import SiteFolder
from glucofed_server.app import ServerJob, app
from glucofed_server.config import RunConfig
from glucofed_simulations.assignment import Assignment, checked_for, dealt, numbered_sites
from glucofed_simulations.config import RaySettings

# An engine takes Ray's settings and the number of workers that would have work, and gives a way to call the ClientApps.
Engine = Callable[[RaySettings, int], AbstractContextManager[Dispatch]]
RUN = "simulation"
SITES = "sites"


@dataclass(unsafe_hash=True)
class SimulatedSite(SiteFolder):
    # It can be any text, so the folder has a number instead.
    name: str


def open_policy(device: Device) -> dict[str, Any]:
    """Whoever runs a simulation holds all the data, so the sites' policy need not refuse anything."""
    limits = {"max_request_mb": MAX_MESSAGE_BYTES >> 20, "max_batches": 10**9}
    names = {"models": model_names(), "strategies": strategy_names()}
    return yaml.safe_load(DEFAULT_POLICY) | NO_FLOORS | limits | names | {"device": device}


def make_sites(
    timelines: Sequence[Timeline],
    wanted: Assignment | int | None,
    run_config: RunConfig,
    folder: Path,
    device: Device = "cpu",
) -> list[SimulatedSite]:
    by_id = {timeline.patient: timeline for timeline in timelines}
    assignment = wanted if isinstance(wanted, Mapping) else dealt(list(by_id), wanted, run_config)
    checked_for(assignment, run_config)
    numbers, policy = numbered_sites(len(assignment)), yaml.safe_dump(open_policy(device))
    sites = [SimulatedSite(folder / number, name) for number, name in zip(numbers, assignment, strict=True)]
    for site in sites:
        write_text(site.policy_file, policy)
        if run_config.privacy.mode != "none":
            write_bytes(site.key_file, new_identity())
        for patient in assignment[site.name]:
            site.store(RUN).add_patient(by_id[patient])
    return sites


def reset_sites(sites: Sequence[SiteFolder], members: Collection[str]) -> None:
    """Prepare the same sites for another federation, so that the patients' windows stay cached."""
    for site in sites:
        patients = site.store(RUN).patients()
        others = [patient.name for patient in patients if patient.name not in members]
        _change_policy(site, excluded_patients=others, pinned_peers=[])
        for path in (site.masking_file(RUN), site.noised_sum_file(RUN), site.ledger.folder, site.failure_file):
            remove(path)
        for patient in patients:
            patient.forget_run()


def call_clients(tasks: Sequence[ClientCall], timeout_s: float | None) -> list[Message]:
    """A `Dispatch` within this process."""
    return [client_app(message, context) for message, context in tasks]


def federate(
    run_config: RunConfig, sites: Sequence[SimulatedSite], dispatch: Dispatch, folder: Path, fit_only: bool = False
) -> None:
    nodes: dict[str, UserConfig] = {site.name: {"site": str(site.path)} for site in sites}
    job = ServerJob(run=RUN, config=run_config, folder=folder, sites=tuple(nodes), fit_only=fit_only)
    if run_config.privacy.mode == "dp":
        pin_each_other([site for site in sites if site.name not in run_config.hold_out])
    try:
        with simulated_run(nodes, dispatch, job.to_flower()) as (grid, context):
            app(grid, context)
    except RunFailedError as error:
        # A real coordinator gets only an error code. A simulation owns the sites too, so it may show the cause.
        causes = [site.failure_file.read_text(encoding="utf-8") for site in sites if site.failure_file.exists()]
        raise RunFailedError("\n".join([str(error), *causes[:1]])) from None


def pin_each_other(sites: Sequence[SiteFolder]) -> None:
    """Sites that have pinned each other share the noise, so the result does not depend on their number."""
    fingerprints = [fingerprint(site.identity().public_key()) for site in sites]
    for place, site in enumerate(sites):
        peers = fingerprints[:place] + fingerprints[place + 1 :]
        _change_policy(site, pinned_peers=peers)


def _change_policy(site: SiteFolder, **values: list[str]) -> None:
    policy = site.policy()
    if any(list(getattr(policy, name)) != value for name, value in values.items()):
        write_text(site.policy_file, yaml.safe_dump(yaml.safe_load(site.policy_file.read_text()) | values))


def left_out_at(sites: Sequence[SiteFolder]) -> dict[str, str]:
    patients = (patient for site in sites for patient in site.store(RUN).patients())
    return {patient.name: reason for patient in patients if (reason := patient.left_out_reason())}
