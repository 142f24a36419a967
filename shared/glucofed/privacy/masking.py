"""Secure aggregation by double masking (Bonawitz et al. 2017).

A site adds two masks to its vector. The pairwise masks cancel in the sum over the whole group. The self mask comes from
a fresh seed, which the site splits among the group. In a second exchange the sites reveal their shares of the seeds,
and a majority is enough to take all self masks off the sum.

The paper recovers the pairwise keys of a site that dropped out. Here the remaining sites repeat the exchange instead.
So no pairwise key is ever revealed, and a late reply stays under a self mask whose seed nobody will reveal.
"""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from cryptography.exceptions import InvalidSignature, InvalidTag
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec, utils
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey, X25519PublicKey
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms
from cryptography.hazmat.primitives.ciphers.aead import ChaCha20Poly1305
from cryptography.hazmat.primitives.kdf.hkdf import HKDF
from numpy.typing import NDArray

from glucofed.privacy import identity, shamir
from glucofed.privacy.fixed_point import Words
from glucofed.utils.arrays import Ints, Mask

Octets = NDArray[np.uint8]
MAX_GROUP = 100
# An advert holds a site's permanent public key, its X25519 key for one run, and its signature (r, s) of that key.
POINT_BYTES, KEY_BYTES, NUMBER_BYTES = 49, 32, 48
ADVERT_BYTES = POINT_BYTES + KEY_BYTES + 2 * NUMBER_BYTES
COUNT_BYTES, TAG_BYTES = 4, 16
SEALED_BYTES, SEALED_COUNT_BYTES = shamir.SHARE_BYTES + TAG_BYTES, COUNT_BYTES + TAG_BYTES
SEALED_KEY_BYTES = KEY_BYTES + TAG_BYTES
SIGNING = ec.ECDSA(hashes.SHA384())


@dataclass(frozen=True)
class Peer:
    fingerprint: str
    exchange_key: bytes


def threshold(group_size: int) -> int:
    """A majority is needed, so that the coordinator cannot unmask two attempts with different halves of the group."""
    return group_size // 2 + 1


def make_advert(signer: ec.EllipticCurvePrivateKey, key: X25519PrivateKey, run: str) -> bytes:
    public = key.public_key().public_bytes_raw()
    numbers = utils.decode_dss_signature(signer.sign(_signed_text(public, run), SIGNING))
    return b"".join([identity.point(signer.public_key()), public, *(n.to_bytes(NUMBER_BYTES) for n in numbers)])


@lru_cache(maxsize=4 * MAX_GROUP)
def read_advert(advert: bytes, run: str) -> Peer:
    """Raises ValueError unless the advert's X25519 key was signed for this run by the advert's permanent key."""
    signer = ec.EllipticCurvePublicKey.from_encoded_point(identity.CURVE, advert[:POINT_BYTES])
    public, signature = advert[POINT_BYTES:][:KEY_BYTES], advert[POINT_BYTES + KEY_BYTES :]
    numbers = int.from_bytes(signature[:NUMBER_BYTES]), int.from_bytes(signature[NUMBER_BYTES:])
    try:
        signer.verify(utils.encode_dss_signature(*numbers), _signed_text(public, run), SIGNING)
    except InvalidSignature:
        raise ValueError("a key is not signed by its site for this run") from None
    return Peer(identity.fingerprint(signer), public)


class Participant:
    """One site in one attempt at an exchange.

    Every key follows from `context`, the digest of the whole request. Sites that were sent different weights, groups
    or nonces therefore cannot open each other's shares, and reveal none.
    """

    def __init__(self, key: X25519PrivateKey, group: Sequence[Peer], context: bytes) -> None:
        self._index = [peer.exchange_key for peer in group].index(key.public_key().public_bytes_raw())
        self._secrets = [key.exchange(X25519PublicKey.from_public_bytes(peer.exchange_key)) for peer in group]
        self._context = context

    def mask(self, words: Words) -> tuple[Words, Octets]:
        """The masked vector, and a share of the self mask's seed for each member, sealed for that member."""
        seed, size = shamir.new_secret(), len(self._secrets)
        masked = self._with_pairwise_masks(words) + _stream(seed, len(words))
        return masked, self._sealed("share", shamir.split(seed, size, threshold(size)))

    def seal_census(self, counts: Ints) -> tuple[Octets, Octets]:
        """Masked, under a key that only the members get. They learn the total, and the coordinator nothing."""
        key = ChaCha20Poly1305.generate_key()
        census = ChaCha20Poly1305(key).encrypt(bytes(12), self._masked_counts(counts), None)
        return np.frombuffer(census, np.uint8), self._sealed("census", [key] * len(self._secrets))

    def open_census(self, census: Octets, keys: Octets, own: Ints) -> Ints:
        """The total. Raises ValueError unless all of it decrypts, and `own` are still the counts that were sealed."""
        rows = zip(self._opened("census", keys), census, strict=True)
        try:
            texts = [ChaCha20Poly1305(key).decrypt(bytes(12), row.tobytes(), None) for key, row in rows]
        except (InvalidTag, ValueError):
            raise ValueError("its census does not decrypt") from None
        if texts[self._index] != self._masked_counts(own):
            raise ValueError("the site's patients or their groups have changed since its census")
        total = np.sum([np.frombuffer(text, "<u4") for text in texts], axis=0, dtype=np.uint32)
        return np.asarray(total, np.int64).reshape(own.shape)

    def seal_count(self, patients: int) -> Octets:
        """For each member, so that none has to take the coordinator's word for the total."""
        return self._sealed("count", [patients.to_bytes(COUNT_BYTES)] * len(self._secrets))

    def open_counts(self, sealed: Octets) -> list[int]:
        """Each member's. One that does not decrypt is 0."""
        return list(map(int.from_bytes, self._opened("count", sealed)))

    def open_shares(self, sealed: Octets) -> tuple[Octets, Mask]:
        """This site's shares, and the members whose share does not decrypt. `sealed` is by sender and recipient.

        Unless all decrypt, some member may not have joined this attempt, and every share is withheld as zeros.
        """
        shares = self._opened("share", sealed)
        unreadable = np.array([not share for share in shares])
        return _octets([bytes(shamir.SHARE_BYTES)] * len(shares) if unreadable.any() else shares), unreadable

    def _with_pairwise_masks(self, words: Words) -> Words:
        for other in set(range(len(self._secrets))) - {self._index}:
            pairwise = _stream(self._key(other, "mask"), len(words))
            words = words + pairwise if self._index < other else words - pairwise
        return words

    def _masked_counts(self, counts: Ints) -> bytes:
        return self._with_pairwise_masks(counts.ravel().astype(np.uint64)).astype("<u4").tobytes()

    def _sealed(self, what: str, texts: Sequence[bytes]) -> Octets:
        return _octets(
            [self._seal(what, self._index, to).encrypt(bytes(12), text, None) for to, text in enumerate(texts)]
        )

    def _opened(self, what: str, sealed: Octets) -> list[bytes]:
        texts = [b""] * len(sealed)
        for sender, row in enumerate(sealed[:, self._index]):
            with suppress(InvalidTag):
                texts[sender] = self._seal(what, sender, self._index).decrypt(bytes(12), row.tobytes(), None)
        return texts

    def _seal(self, what: str, sender: int, recipient: int) -> ChaCha20Poly1305:
        """Each key seals one text, which is why a constant nonce is safe."""
        other = recipient if sender == self._index else sender
        return ChaCha20Poly1305(self._key(other, f"{what} {sender} {recipient}"))

    def _key(self, other: int, purpose: str) -> bytes:
        derivation = HKDF(hashes.SHA256(), KEY_BYTES, salt=self._context, info=f"glucofed {purpose}".encode())
        return derivation.derive(self._secrets[other])


def unmask(masked_sum: Words, shares: Mapping[int, Octets]) -> Words:
    """Take off every self mask, given the opened shares of a majority by their index in the group."""
    for member in range(len(next(iter(shares.values())))):
        seed = shamir.recover({holder: opened[member].tobytes() for holder, opened in shares.items()})
        masked_sum = masked_sum - _stream(seed, len(masked_sum))
    return masked_sum


def _stream(key: bytes, words: int) -> Words:
    keystream = Cipher(algorithms.ChaCha20(key, bytes(16)), mode=None).encryptor().update(bytes(8 * words))
    return np.frombuffer(keystream, "<u8")


def _octets(rows: Sequence[bytes]) -> Octets:
    return np.frombuffer(b"".join(rows), np.uint8).reshape(len(rows), -1)


def _signed_text(public: bytes, run: str) -> bytes:
    return b"glucofed masking key " + public + run.encode()
