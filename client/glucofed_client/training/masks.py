"""A site's side of secure aggregation: its key for a run, and the rules that allow one unmasking per aggregate."""

import hashlib
import math
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey
from pydantic import ConfigDict, Field

from glucofed.config.settings import Settings
from glucofed.privacy import fixed_point
from glucofed.privacy.masking import (
    SEALED_BYTES,
    SEALED_COUNT_BYTES,
    SEALED_KEY_BYTES,
    Participant,
    Peer,
    make_advert,
    read_advert,
)
from glucofed.privacy.sums import Sum
from glucofed.protocol.faults import Fault, RefusalError
from glucofed.protocol.requests.base import AggregateRequest, Masking
from glucofed.protocol.requests.masking import Unmask
from glucofed.protocol.requests.tables import ByGroup, Census, Tabulate
from glucofed.utils.arrays import Arrays, Ints, to_safetensors
from glucofed_client.policy import Policy
from glucofed_client.storage.folder import SiteFolder

# Enough for the retries of a run, and of its resumption.
MAX_NOISED_ATTEMPTS = 12


class _Stored(Settings):
    model_config = ConfigDict(ser_json_bytes="base64", val_json_bytes="base64")


class _Latest(_Stored):
    """The current aggregate, and the latest attempt to collect it."""

    title: str
    digest: bytes
    groups: tuple[tuple[str, ...], ...]
    masking: Masking
    attempts: int = 1
    opened: bool = False


class MaskingState(_Stored):
    """The key and its used nonces share one file, so that the key cannot survive the loss of that list."""

    # Format 2 added the number of an attempt, and `attempts`. Format 3 added `counts` and `census`.
    format: Literal[1, 2, 3] = 3
    key: bytes
    advert: bytes
    nonces: tuple[str, ...] = ()
    titles: tuple[str, ...] = ()
    latest: _Latest | None = None
    # The patients that each other site has counted, by its fingerprint.
    counts: dict[str, int] = Field(default_factory=dict)
    census: _Latest | None = None


@dataclass(frozen=True)
class Attempt:
    """An attempt that the site has agreed to. Its nonce is already spent."""

    member: Participant
    group_size: int
    # Of the request and its arrays, apart from the masking.
    digest: bytes
    # The patients of each other member. One that has not been counted has 0.
    other_counts: list[int]

    def masked(self, total: Sum) -> Sum:
        try:
            masked, sealed = self.member.mask(fixed_point.encode(total, self.group_size))
        except OverflowError as error:
            raise RefusalError(Fault.OVERFLOW, str(error)) from None
        return Sum({"masked": masked, "sealed": sealed})


class Masks:
    def __init__(self, site: SiteFolder, run: str) -> None:
        self._site, self._run, self._file = site, run, site.masking_file(run)

    def advert(self) -> Sum:
        if not self._file.exists():
            key = X25519PrivateKey.generate()
            advert = make_advert(self._site.identity(), key, self._run)
            MaskingState(key=key.private_bytes_raw(), advert=advert).write_json(self._file)
        return Sum({"advert": np.frombuffer(self._state().advert, np.uint8)})

    def begin(self, request: AggregateRequest, arrays: Arrays, policy: Policy) -> Attempt:
        masking, state, name = request.masking, self._state(), request.title
        assert masking is not None
        if masking.nonce in state.nonces:
            raise RefusalError(Fault.ALREADY_RELEASED, "its nonce has been used, so its masks would repeat.")
        group = self._group(masking, state)
        others = [peer.fingerprint for advert, peer in zip(masking.group, group, strict=True) if advert != state.advert]
        policy.check_peers(others, request.noise is not None, isinstance(request, ByGroup))
        digest = hashlib.sha256(request.model_dump_json(exclude={"masking"}).encode() + to_safetensors(arrays)).digest()
        members = tuple(peer.fingerprint for peer in group)
        latest = _Latest(title=name, digest=digest, groups=(members,), masking=masking)
        if earlier := self._earlier_attempt(state, name, masking.number, members):
            if request.noise is not None and earlier.attempts >= MAX_NOISED_ATTEMPTS:
                raise RefusalError(Fault.TOO_MANY_ATTEMPTS, f"{name} has been asked for {earlier.attempts} times.")
            changes = {"groups": tuple({*earlier.groups, members}), "attempts": earlier.attempts + 1}
            latest = latest.model_copy(update=changes)
        member = _participant(state, latest, group)
        used = {"nonces": (*state.nonces, masking.nonce), "titles": tuple({*state.titles, name})}
        self._save(state, **used, latest=latest, census=latest if isinstance(request, Census) else state.census)
        return Attempt(member, len(group), digest, [state.counts.get(other, 0) for other in others])

    def open_shares(self, request: Unmask, arrays: Arrays) -> Sum:
        """Decrypt this site's shares, for the latest attempt only. Repeating the request reveals nothing new."""
        state, size = self._state(), request.members
        latest, sealed = state.latest, arrays.get("sealed", np.empty(0))
        if latest is None or (latest.title, len(latest.masking.group)) != (request.release, size):
            raise RefusalError(Fault.BAD_KEYS, "it is not about the last attempt.")
        if sealed.shape != (size, size, SEALED_BYTES) or sealed.dtype != np.uint8:
            raise RefusalError(Fault.BAD_REQUEST, "its shares are malformed.")
        shares, unreadable = _participant(state, latest, self._group(latest.masking, state)).open_shares(sealed)
        if not unreadable.any():
            self._save(state, latest=latest.model_copy(update={"opened": True}))
        return Sum({"shares": shares, "unreadable": unreadable.astype(np.uint8)})

    def open_counts(self, arrays: Arrays) -> list[int]:
        """Those of the other members of the count."""
        state, sealed = self._state(), arrays.get("counts", np.empty(0))
        if state.latest is None or state.latest.title != "count":
            raise RefusalError(Fault.BAD_KEYS, "it is not about the last attempt.")
        adverts = state.latest.masking.group
        if sealed.shape != (len(adverts), len(adverts), SEALED_COUNT_BYTES) or sealed.dtype != np.uint8:
            raise RefusalError(Fault.BAD_REQUEST, "its counts are malformed.")
        group = self._group(state.latest.masking, state)
        opened = zip(adverts, group, _participant(state, state.latest, group).open_counts(sealed), strict=True)
        counts = {peer.fingerprint: count for advert, peer, count in opened if advert != state.advert}
        self._save(state, counts=counts)
        return list(counts.values())

    def open_census(self, request: Tabulate, arrays: Arrays, own: Ints) -> Ints:
        """The total of the very sites that are now to send their sums."""
        state = self._state()
        if state.census is None or request.masking is None or state.census.masking.group != request.masking.group:
            raise RefusalError(Fault.BAD_KEYS, "its sites are not those of the census.")
        group = self._group(request.masking, state)
        census, keys = (arrays.get(name, np.empty(0)) for name in ("census", "census_keys"))
        if keys.shape != (len(group), len(group), SEALED_KEY_BYTES) or census.ndim != 2:
            raise RefusalError(Fault.BAD_REQUEST, "its census is malformed.")
        try:
            return _participant(state, state.census, group).open_census(census, keys, own)
        except ValueError as error:
            raise RefusalError(Fault.BAD_KEYS, f"{error}.") from None

    def _earlier_attempt(self, state: MaskingState, name: str, number: int, members: tuple[str, ...]) -> _Latest | None:
        """Refuse a retry that could unmask a second total: two totals that differ by one site reveal that site's sum.

        The numbers make all sites agree on which of two attempts is the later. A site that has revealed its shares
        joins no later attempt, and a site that joins one reveals no earlier shares. So if the groups share half their
        members, the later attempt lacks a member or the earlier one lacks its majority.
        """
        latest = state.latest
        if latest is None or latest.title != name:
            # The ledger also remembers a run whose snapshot is gone.
            if name in state.titles or name in self._site.ledger.account(self._run).releases:
                raise RefusalError(Fault.ALREADY_RELEASED, f"{name} has been answered.")
            return None
        if latest.opened or number <= latest.masking.number:
            raise RefusalError(Fault.ALREADY_RELEASED, f"{name} has been answered.")
        for group in latest.groups:
            if len({*group} & {*members}) < math.ceil(max(len(group), len(members)) / 2):
                raise RefusalError(Fault.GROUP_CHANGED, f"most of the group has changed since {name} was first asked.")
        return latest

    def _group(self, masking: Masking, state: MaskingState) -> list[Peer]:
        try:
            group = [read_advert(advert, self._run) for advert in masking.group]
        except ValueError as error:
            raise RefusalError(Fault.BAD_KEYS, f"{error}.") from None
        distinct = min(len({peer.fingerprint for peer in group}), len({peer.exchange_key for peer in group}))
        if distinct < len(group) or state.advert not in masking.group:
            raise RefusalError(Fault.BAD_KEYS, "its group lacks this site's key, or has a key twice.")
        return group

    def _state(self) -> MaskingState:
        if not self._file.exists():
            raise RefusalError(Fault.BAD_KEYS, "this site has no key for the run.")
        return MaskingState.read_json(self._file)

    def _save(self, state: MaskingState, **changes: Any) -> None:
        state.model_copy(update=changes | {"format": 3}).write_json(self._file)


def _participant(state: MaskingState, latest: _Latest, group: list[Peer]) -> Participant:
    context = hashlib.sha256(latest.digest + latest.masking.model_dump_json(exclude_defaults=True).encode()).digest()
    try:
        return Participant(X25519PrivateKey.from_private_bytes(state.key), group, context)
    except ValueError:
        raise RefusalError(Fault.BAD_KEYS, "a key of its group is not a valid X25519 key.") from None
