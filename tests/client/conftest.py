import time

import pytest
import time_machine

from tests.support.ward import NOW, InProcessWard


@pytest.fixture
def clock():
    """It stands at `NOW`, and runs on."""
    with time_machine.travel(NOW.timestamp()) as traveller:
        yield traveller


@pytest.fixture
def machine_zone(monkeypatch):
    """Sets it. At first it is Berlin."""

    def move_to(name):
        patch.setenv("TZ", name)
        time.tzset()

    with monkeypatch.context() as patch:
        move_to("Europe/Berlin")
        yield move_to
    time.tzset()


@pytest.fixture
def ward(tmp_path, clock, machine_zone, monkeypatch):
    """It has not been started. Its pages have no charts, which take long to draw."""
    monkeypatch.setattr("glucofed.reports.patient_charts.picture", lambda *_: {"wide": "", "narrow": ""})
    with InProcessWard(tmp_path) as ward:
        yield ward
