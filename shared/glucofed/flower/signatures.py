"""How a site proves who it is: each call carries its public key, the time, and its signature of the time."""

from base64 import b64decode, b64encode
from collections.abc import Mapping
from datetime import UTC, datetime

from cryptography.exceptions import InvalidSignature, UnsupportedAlgorithm
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

from glucofed.flower import internals
from glucofed.privacy.identity import CURVE

KEY, TIME, SIGNATURE = HEADERS = (
    internals.FLEET_HTTP_PUBLIC_KEY_HEADER,
    internals.TIMESTAMP_HEADER,
    internals.FLEET_HTTP_SIGNATURE_HEADER,
)
# How far a site's clock may be from the coordinator's.
MAX_AHEAD_S = internals.SYSTEM_TIME_TOLERANCE
MAX_BEHIND_S = internals.TIMESTAMP_TOLERANCE


def signed_headers(key: ec.EllipticCurvePrivateKey, at: datetime | None = None) -> dict[str, str]:
    time = (at or datetime.now(UTC)).isoformat()
    signature = key.sign(time.encode(), ec.ECDSA(hashes.SHA256()))
    return {KEY: b64encode(_pem(key.public_key())).decode(), TIME: time, SIGNATURE: b64encode(signature).decode()}


def signer(headers: Mapping[str, str]) -> tuple[bytes, float] | None:
    """The public key that signed a call, as PEM, and the seconds by which its clock is ahead. None if none did."""
    try:
        key = serialization.load_pem_public_key(b64decode(headers[KEY], validate=True))
        if not isinstance(key, ec.EllipticCurvePublicKey) or key.curve.name != CURVE.name:
            return None
        key.verify(b64decode(headers[SIGNATURE], validate=True), headers[TIME].encode(), ec.ECDSA(hashes.SHA256()))
        return _pem(key), (datetime.fromisoformat(headers[TIME]) - datetime.now(UTC)).total_seconds()
    except (KeyError, ValueError, TypeError, InvalidSignature, UnsupportedAlgorithm):
        return None


def _pem(key: ec.EllipticCurvePublicKey) -> bytes:
    return key.public_bytes(serialization.Encoding.PEM, serialization.PublicFormat.SubjectPublicKeyInfo)
