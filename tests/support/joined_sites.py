"""Sites with folders, keys, exports and the initial policy, whose ClientApp answers within the test's process."""

from itertools import count

import yaml

from glucofed.flower.simulated import simulated_run
from glucofed.groups.grouping import groupings
from glucofed.metrics import Metrics
from glucofed.privacy.identity import new_identity
from glucofed.protocol.requests.tables import Describe
from glucofed.records.plain_table import write_plain_table
from glucofed.utils.files import write_bytes
from glucofed_client.policy import DEFAULT_POLICY
from glucofed_client.storage.folder import Membership, SiteFolder
from glucofed_server.app import ServerJob, app
from glucofed_server.config import QuorumConfig
from glucofed_server.exchange.federation import Federation
from glucofed_server.exchange.journal import Journal
from glucofed_server.exchange.tabulation import UNASKED_NOISE, Tabulation
from glucofed_simulations.sites import call_clients
from tests.support.records import write
from tests.support.runs import NO_EXTRAS
from tests.support.simulated_sites import run_config_of


class JoinedSites:
    def __init__(self, root, timelines_by_site, attributes):
        self.root, self._numbers = root, count(1)
        self.sites = {name: SiteFolder(root / name) for name in timelines_by_site}
        self.write_attributes(attributes)
        for name, site in self.sites.items():
            write_plain_table(timelines_by_site[name], root / f"{name}-data" / "all.csv")
            write_bytes(site.key_file, new_identity())
            write(site.policy_file, DEFAULT_POLICY)
            where = {"data": root / f"{name}-data", "attributes": root / "attributes.csv", "timezone": "UTC"}
            Membership(site=name, coordinator={"host": "localhost", "port": 1}, **where).write_json(
                site.membership_file
            )

    def write_attributes(self, frame):
        write(self.root / "attributes.csv", frame.to_csv(index=False))

    def set_policy(self, *names, **changes):
        for name in names or self.sites:
            file = self.sites[name].policy_file
            write(file, yaml.safe_dump(yaml.safe_load(file.read_text()) | changes))

    def tabulation(self, grid, *by):
        run = f"describe-{next(self._numbers)}"
        federation = Federation(grid, list(self.sites), QuorumConfig(timeout_s=60))
        return Tabulation(Describe, run, federation, Journal(self.root / run), groupings(by))

    def describe(self, *by, dispatch=call_clients):
        with self.grid(dispatch) as (grid, _):
            return self.tabulation(grid, *by).with_noise_if_needed()

    def run(self, *overrides, **fields):
        run, config = f"run-{next(self._numbers)}", run_config_of("model=arx", "privacy=secure", *NO_EXTRAS, *overrides)
        write(self.root / run / "config.yaml", "seed: 0\n")
        fields |= {"folder": self.root / run, "sites": tuple(self.sites), "privacy_if_needed": UNASKED_NOISE}
        job = ServerJob(run=run, config=config.model_copy(update={"min_sites": 2}), is_deployed=True, **fields)
        with self.grid(config=job.to_flower()) as (grid, context):
            app(grid, context)
        return Metrics.read(job.folder)

    def grid(self, dispatch=call_clients, config=None):
        return simulated_run(
            {name: {"site": str(site.path)} for name, site in self.sites.items()}, dispatch, config or {}
        )
