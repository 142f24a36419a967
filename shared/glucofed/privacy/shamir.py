"""Secret sharing (Shamir 1979): any `threshold` shares give the secret, and fewer say nothing of it."""

import math
import secrets
from collections.abc import Mapping
from functools import lru_cache, reduce

PRIME = 2**255 - 19
SHARE_BYTES = 32


def new_secret() -> bytes:
    return secrets.randbelow(PRIME).to_bytes(SHARE_BYTES)


def split(secret: bytes, holders: int, threshold: int) -> list[bytes]:
    """Holder i gets the value at i + 1 of a random polynomial whose value at zero is the secret."""
    coefficients = [*(secrets.randbelow(PRIME) for _ in range(threshold - 1)), int.from_bytes(secret)]

    def value_at(x: int) -> int:
        return reduce(lambda value, coefficient: (value * x + coefficient) % PRIME, coefficients)

    return [value_at(holder + 1).to_bytes(SHARE_BYTES) for holder in range(holders)]


def recover(shares: Mapping[int, bytes]) -> bytes:
    """Rebuild the secret from shares, which are keyed by the index of their holder."""
    weighted = zip(_lagrange_weights(tuple(holder + 1 for holder in shares)), shares.values(), strict=True)
    return (sum(weight * int.from_bytes(share) for weight, share in weighted) % PRIME).to_bytes(SHARE_BYTES)


@lru_cache(maxsize=8)
def _lagrange_weights(xs: tuple[int, ...]) -> list[int]:
    return [math.prod(other * pow(other - x, -1, PRIME) for other in xs if other != x) % PRIME for x in xs]
