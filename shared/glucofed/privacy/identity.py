"""A site's permanent key, which signs its calls to the coordinator and its keys for secure aggregation."""

import hashlib

from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import ec

CURVE = ec.SECP384R1()
FINGERPRINT_PATTERN = r"^[0-9a-f]{32}$"


def new_identity() -> bytes:
    """A private key in the OpenSSH format, which Flower's own SuperNode reads too."""
    return ec.generate_private_key(CURVE).private_bytes(
        serialization.Encoding.PEM, serialization.PrivateFormat.OpenSSH, serialization.NoEncryption()
    )


def point(key: ec.EllipticCurvePublicKey) -> bytes:
    return key.public_bytes(serialization.Encoding.X962, serialization.PublicFormat.CompressedPoint)


def fingerprint(key: ec.EllipticCurvePublicKey) -> str:
    """A short hash of the key, which other hospitals can list in their `pinned_peers`."""
    return hashlib.sha256(point(key)).hexdigest()[:32]


def pem_fingerprint(public_key: bytes) -> str:
    key = serialization.load_pem_public_key(public_key)
    assert isinstance(key, ec.EllipticCurvePublicKey)  # The gateway enrols no other kind.
    return fingerprint(key)
