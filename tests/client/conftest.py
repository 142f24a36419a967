import time

import pytest
import time_machine

from tests.support.ward import NOW, InProcessWard


@pytest.fixture
def clock():
    """It stands at `NOW`, and runs on."""
    with time_machine.travel(NOW.timestamp()) as traveller:
        yield traveller


@pytest.fixture(autouse=True)
def with_a_set_clock(request):
    if "shared_ward" not in request.fixturenames:
        request.getfixturevalue("clock")


@pytest.fixture
def real_clock(clock):
    """For a test that calls another process, whose clock cannot be set."""
    clock.move_to(time_machine.escape_hatch.time.time())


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
    _leave_out_charts(monkeypatch)
    with InProcessWard(tmp_path) as ward:
        yield ward


@pytest.fixture(scope="module")
def shared_ward(tmp_path_factory):
    """The same, for a whole file. Its clock runs on from test to test."""
    with (
        time_machine.travel(NOW.timestamp()),
        pytest.MonkeyPatch.context() as patch,
        InProcessWard(tmp_path_factory.mktemp("ward")) as ward,
    ):
        _leave_out_charts(patch)
        yield ward


def _leave_out_charts(patch):
    patch.setattr("glucofed.reports.patient_charts.picture", lambda *_: {"wide": "", "narrow": ""})
