"""Simulations and studies within the test's own process."""

import atexit
from contextlib import nullcontext

from glucofed.protocol.wire import Packet, decode_request
from glucofed_simulations.config import SimulationConfig
from glucofed_simulations.engine.worker import RayWorker, WorkerFolders
from glucofed_simulations.simulation import run_simulation
from glucofed_simulations.sites import call_clients
from glucofed_simulations.studies.core.workers import perform
from glucofed_simulations.studies.launch import run_study

NO_EXTRAS = ("evaluate.staying_out=false", "evaluate.dose_response=false")
QUICK_WITH_VALIDATION = ("rounds=3", "local_steps=4", "tune_steps=8", *NO_EXTRAS)
# After so few rounds validation may keep the starting weights, and any two runs would then agree.
QUICK = (*QUICK_WITH_VALIDATION, "patience_rounds=null")
QUICK_ENSEMBLE = ("model=ensemble", "~model.members.mlp", "~model.members.seq2seq", *QUICK)
SMALL_MLP = ("model=mlp", "model.networks=1", "model.hidden_size=8")
FOLDERS = WorkerFolders()
WORKER = RayWorker(FOLDERS)
atexit.register(FOLDERS.remove)


def step_of(jobs):
    return decode_request(Packet.of(jobs[0][0].content)).step


def simulate_in_process(*overrides, dispatch=call_clients):
    """The real ServerApp and ClientApp, without the seconds that Ray takes to start."""

    return run_simulation(SimulationConfig.compose(overrides), engine_of(dispatch))


def engine_of(dispatch):
    return lambda settings, useful_workers: nullcontext(dispatch)


def in_this_process(orders):
    return ((name, WORKER.call(perform, *order)) for name, order in orders)


def study_in_process(name, *overrides, workers=in_this_process):
    return run_study(name, overrides, engine_of(workers))[0]
