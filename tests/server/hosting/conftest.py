import pytest

from glucofed_server.hosting.folder import CoordinatorFolder
from tests.release.copies import FIRST, restore


@pytest.fixture
def hub(tmp_path):
    """As the first release left it: two sites, an open invitation, finished runs and an interrupted one."""
    return CoordinatorFolder(restore(FIRST, tmp_path, port=1) / "hub")
