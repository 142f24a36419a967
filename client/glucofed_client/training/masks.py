"""A site's side of secure aggregation: its key for a run, and the rules that allow one unmasking per aggregate."""

import hashlib
import math
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey
from pydantic import ConfigDict

from glucofed.config.settings import Settings
from glucofed.privacy import fixed_point
from glucofed.privacy.masking import SEALED_BYTES, Participant, Peer, make_advert, read_advert
from glucofed.privacy.sums import Sum
from glucofed.protocol.faults import Fault, RefusalError
from glucofed.protocol.requests import AggregateRequest, Masking, Unmask, title
from glucofed.utils.arrays import Arrays, to_safetensors
from glucofed_client.policy import Policy
from glucofed_client.storage.folder import SiteFolder


class _Stored(Settings):
    model_config = ConfigDict(ser_json_bytes="base64", val_json_bytes="base64")


class _Latest(_Stored):
    """The current aggregate, and the latest attempt to collect it."""

    title: str
    digest: bytes
    groups: tuple[tuple[str, ...], ...]
    masking: Masking
    opened: bool = False


class MaskingState(_Stored):
    """The key and its used nonces share one file, so that the key cannot survive the loss of that list."""

    format: Literal[1] = 1
    key: bytes
    advert: bytes
    nonces: tuple[str, ...] = ()
    titles: tuple[str, ...] = ()
    latest: _Latest | None = None


@dataclass(frozen=True)
class Attempt:
    """An attempt that the site has agreed to. Its nonce is already spent."""

    member: Participant
    group_size: int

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
        masking, state, name = request.masking, self._state(), title(request)
        assert masking is not None
        if masking.nonce in state.nonces:
            raise RefusalError(Fault.ALREADY_RELEASED, "its nonce has been used, so its masks would repeat.")
        group = self._group(masking, state)
        policy.check_peers(
            [peer.fingerprint for advert, peer in zip(masking.group, group, strict=True) if advert != state.advert]
        )
        digest = hashlib.sha256(request.model_dump_json(exclude={"masking"}).encode() + to_safetensors(arrays)).digest()
        members = tuple(peer.fingerprint for peer in group)
        earlier = self._earlier_groups(state, name, digest, members)
        latest = _Latest(title=name, digest=digest, groups=tuple({*earlier, members}), masking=masking)
        member = _participant(state, latest, group)
        self._save(state, nonces=(*state.nonces, masking.nonce), titles=tuple({*state.titles, name}), latest=latest)
        return Attempt(member, len(group))

    def open_shares(self, request: Unmask, arrays: Arrays) -> Sum:
        """Decrypt this site's shares, for the latest attempt only. Repeating the request reveals nothing new."""
        state, size = self._state(), request.members
        latest, sealed = state.latest, arrays.get("sealed", np.empty(0))
        if latest is None or (latest.title, len(latest.masking.group)) != (request.release, size):
            raise RefusalError(Fault.BAD_KEYS, "it is not about the last attempt.")
        if sealed.shape != (size, size, SEALED_BYTES) or sealed.dtype != np.uint8:
            raise RefusalError(Fault.BAD_REQUEST, "its shares are malformed.")
        try:
            shares = _participant(state, latest, self._group(latest.masking, state)).open_shares(sealed)
        except ValueError as error:
            raise RefusalError(Fault.BAD_KEYS, f"{error}.") from None
        self._save(state, latest=latest.model_copy(update={"opened": True}))
        return Sum({"shares": shares})

    def _earlier_groups(
        self, state: MaskingState, name: str, digest: bytes, members: tuple[str, ...]
    ) -> tuple[tuple[str, ...], ...]:
        """Refuse a retry that could unmask a second total: two totals that differ by one site reveal that site's sum.

        A site that has revealed its shares joins no new attempt, and a site that joins one reveals no earlier shares.
        So if the groups share half their members, the new attempt lacks a member or the old one lacks its majority.
        """
        latest = state.latest
        if latest is None or latest.title != name:
            # The ledger also remembers a run whose snapshot is gone.
            if name in state.titles or name in self._site.ledger.account(self._run).releases:
                raise RefusalError(Fault.ALREADY_RELEASED, f"{name} has been answered.")
            return ()
        if latest.opened or latest.digest != digest:
            raise RefusalError(Fault.ALREADY_RELEASED, f"{name} has been answered.")
        for group in latest.groups:
            if len({*group} & {*members}) < math.ceil(max(len(group), len(members)) / 2):
                raise RefusalError(Fault.GROUP_CHANGED, f"most of the group has changed since {name} was first asked.")
        return latest.groups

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
        state.model_copy(update=changes).write_json(self._file)


def _participant(state: MaskingState, latest: _Latest, group: list[Peer]) -> Participant:
    context = hashlib.sha256(latest.digest + latest.masking.model_dump_json().encode()).digest()
    try:
        return Participant(X25519PrivateKey.from_private_bytes(state.key), group, context)
    except ValueError:
        raise RefusalError(Fault.BAD_KEYS, "a key of its group is not a valid X25519 key.") from None
