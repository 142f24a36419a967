"""Seeds that depend on what is being drawn, never on the order or the process in which it is drawn."""

import hashlib


def derive_seed(seed: int, *purpose: str | int) -> int:
    digest = hashlib.sha256(ascii((seed, *purpose)).encode()).digest()
    return int.from_bytes(digest[:7])
