"""Where the checkout and the public data are."""

from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
COHORTS = ROOT.parent / "shared" / "cohorts"
EXPORTS = COHORTS.parent / "exports"
needs_public_data = pytest.mark.skipif(not COHORTS.is_dir(), reason="the public cohorts are not beside the checkout")
