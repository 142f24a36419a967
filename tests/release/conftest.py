import pytest

from tests.release.copies import FIRST, RELEASES, restore
from tests.release.running import HOST, closed_port


@pytest.fixture(scope="module", autouse=True)
def plain_environment():
    with pytest.MonkeyPatch.context() as patch:
        patch.delenv("GLUCOFED_MODELS", raising=False)
        patch.setenv("no_proxy", HOST)
        yield


@pytest.fixture(scope="module", params=RELEASES)
def release(request):
    return request.param


@pytest.fixture(scope="module")
def stored(release, tmp_path_factory):
    """A copy of each release's files, with no coordinator started."""
    with closed_port() as port:
        yield restore(release, tmp_path_factory.mktemp("stored"), port)


@pytest.fixture(scope="module")
def first(tmp_path_factory):
    """The same, of the first release alone."""
    with closed_port() as port:
        yield restore(FIRST, tmp_path_factory.mktemp("first"), port)
