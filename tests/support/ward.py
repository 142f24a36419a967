"""A ward in this process, with a clock that the tests set."""

import html
import io
import os
import re
import time
from contextlib import ExitStack
from datetime import datetime, timedelta

import pandas as pd
from anyio.from_thread import start_blocking_portal
from fastapi.testclient import TestClient

from glucofed.utils.files import make_private_folder
from glucofed_client.storage.folder import DataSource, SiteFolder
from glucofed_client.ward.service import WardOptions, opened_ward, serve_lock
from tests.support.commands import glucofed_cli
from tests.support.records import write
from tests.support.served import url_of

# Two days after Berlin's clocks went back, and 12:00 there.
NOW = datetime.fromisoformat("2026-10-27T12:00+01:00")


def ago(minutes):
    """As a clock in Berlin showed it, for up to two days."""
    return f"{NOW - timedelta(minutes=minutes):%Y-%m-%dT%H:%M}"


def sensor(*values, until_min=0):
    """An export's lines: readings five minutes apart, the last of them so long ago."""
    rows = (f"{ago(until_min + 5 * back)},{value}" for back, value in enumerate(reversed(values)))
    return ["time,glucose_mg_dl", *reversed([*rows])]


def lines(*rows):
    return "".join(f"{row}\n" for row in rows)


class InProcessWard(ExitStack):
    """The folders `site` and `data` under `root`. Unless a test says otherwise, it is about the patient "p"."""

    def __init__(self, root, site="site", data="data"):
        super().__init__()
        self.site, self.data, self.opened = SiteFolder(root / site), root / data, None
        self.data.mkdir(exist_ok=True)

    def start(self, refresh=False, fhir_identifier_system=None, **options):
        """Or start again."""
        self.stop()
        self.site, source = SiteFolder(self.site.path), DataSource(data=self.data, **options)
        if self.site.membership_file.exists():
            source = self.site.membership()
        make_private_folder(self.site.path)
        self.enter_context(serve_lock(self.site))
        serving = WardOptions(refresh=refresh, fhir_identifier_system=fhir_identifier_system)
        self.opened = self.enter_context(opened_ward(self.site, source, serving))
        self.token = self.site.tokens.site_file.read_text().strip()
        self.client = TestClient(self.opened.app, headers={"authorization": f"Bearer {self.token}"})
        # Otherwise each request would start an event loop and its threads.
        self.client.portal = self.enter_context(start_blocking_portal())
        return self

    def stranger(self):
        """A client without a token, which follows no redirect."""
        return TestClient(self.opened.app, follow_redirects=False, client=("127.0.0.1", 50_000))

    def stop(self):
        self.close()
        self.opened = None

    def export(self, content, name="p.csv"):
        """Lines, or a text as it is. A running ward reads it at once."""
        file = write(self.data / name, content if isinstance(content, str) else lines(*content))
        os.utime(file, (time.time(), time.time()))
        if self.opened:
            self.catch_up()
        return file

    def catch_up(self):
        self.opened.registry.catch_up()

    def cli(self, *arguments):
        return glucofed_cli("site", *arguments, "--dir", self.site.path)

    def send(self, method, time, patient="p", **values):
        return self.client.request(method, url_of(patient, "readings"), json={"readings": [{"time": time, **values}]})

    def post(self, time, patient="p", **values):
        return self.send("POST", time, patient, **values).raise_for_status().json()

    def delete(self, time, column=None, patient="p"):
        params = {"time": time} | ({"column": column} if column else {})
        return self.client.delete(url_of(patient, "readings"), params=params)

    def submit(self, address, **form):
        """The answer to a form, which is 303 if it was saved."""
        return self.client.post(html.unescape(address), data=form, follow_redirects=False)

    def enter(self, time, patient="p", **form):
        return self.submit(f"/enter?id={patient}", time=time, **form)

    def get(self, route="forecast", patient="p"):
        return self.client.get(url_of(patient, route)).raise_for_status().json()

    def listing(self):
        return self.client.get("/v1/patients").raise_for_status().json()

    def listed(self):
        return [each["patient"] for each in self.listing()["patients"]]

    def records(self, column="bolus_u", patient="p"):
        """As {time: value}, from the table that the ward gives out."""
        table = pd.read_csv(io.StringIO(self.client.get(url_of(patient, "readings")).raise_for_status().text))
        return dict(table[["time", column]].dropna().to_numpy().tolist()) if column in table else {}

    def page(self, address):
        return self.client.get(address).raise_for_status().text

    def text(self, address):
        return text_of(self.page(address))

    def health(self):
        return self.client.get("/healthz").json()


def text_of(page):
    return " ".join(html.unescape(re.sub(r"(?s)<style.*?</style>|<[^>]*>", " ", page)).split())
