"""Every Python process of the tests collects garbage less often, which shortens its imports by a sixth."""

import gc

gc.set_threshold(50_000)
