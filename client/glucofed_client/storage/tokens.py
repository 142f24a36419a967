"""The tokens of `site serve`: the named ones in tokens.json, as hashes, and the site's own in the file `token`."""

import hashlib
import re
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from typing import Literal, get_args

from pydantic import AwareDatetime

from glucofed.config.settings import Settings
from glucofed.errors import GlucofedError, suggest
from glucofed.utils.files import locked, write_text

Role = Literal["viewer", "editor", "feed", "admin"]
ROLES: tuple[Role, ...] = get_args(Role)
SITE_TOKEN = "site-token"
TOKEN = re.compile(r"[\w.~+/=-]{32,500}", re.ASCII)
MAX_NAME_CHARACTERS = 100
LOCK_WAIT_S = 10


class NamedToken(Settings):
    name: str
    role: Role
    created: AwareDatetime
    # A token is 256 random bits, so it needs neither a salt nor a slow hash.
    sha256: str


class Tokens(Settings):
    format: Literal[1] = 1
    tokens: tuple[NamedToken, ...] = ()


def token_hash(token: str) -> str:
    return hashlib.sha256(token.strip().encode(errors="replace")).hexdigest()


def is_name(name: str) -> bool:
    return 0 < len(name) <= MAX_NAME_CHARACTERS and name.isprintable() and name == name.strip()


@dataclass(frozen=True)
class TokenStore:
    named_file: Path
    site_file: Path

    def named(self) -> tuple[NamedToken, ...]:
        return Tokens.read_json(self.named_file).tokens if self.named_file.exists() else ()

    def of_site(self) -> tuple[NamedToken, ...]:
        """The site's own token, if it has one yet."""
        if not (file := self.site_file).exists():
            return ()
        if not TOKEN.fullmatch(token := file.read_text("utf-8-sig", errors="replace").strip()):
            raise GlucofedError(f"{file} must hold 32 to 500 letters and digits. Delete it to get a new token.")
        if file.stat().st_mode & 0o007:
            raise GlucofedError(f"Other users can read the token. Run: chmod 600 {file}")
        created = datetime.fromtimestamp(int(file.stat().st_mtime), UTC)
        return (NamedToken(name=SITE_TOKEN, role="admin", created=created, sha256=token_hash(token)),)

    def renew_site_token(self) -> None:
        write_text(self.site_file, f"{_new_token()}\n")

    def add(self, name: str, role: str) -> str:
        check_new_token(name, role)
        token, created = _new_token(), datetime.now(UTC).replace(microsecond=0)
        with self._changing() as tokens:
            if name.casefold() in (SITE_TOKEN, *(each.name.casefold() for each in tokens)):
                raise GlucofedError(f"There is a token named '{name}' already. Revoke it, or choose another name.")
            tokens.append(NamedToken(name=name, role=role, created=created, sha256=token_hash(token)))
        return token

    def revoke(self, name: str) -> None:
        if name == SITE_TOKEN:
            self.renew_site_token()
            return
        with self._changing() as tokens:
            if name not in (names := [each.name for each in tokens]):
                raise GlucofedError(f"There is no token named '{name}'. {suggest(name, [SITE_TOKEN, *names])}")
            del tokens[names.index(name)]

    @contextmanager
    def _changing(self) -> Iterator[list[NamedToken]]:
        with locked(self.named_file.with_suffix(".lock"), "The tokens are being changed just now.", LOCK_WAIT_S):
            yield (tokens := list(self.named()))
            Tokens(tokens=tuple(tokens)).write_json(self.named_file)


def check_new_token(name: str, role: str) -> None:
    if role not in ROLES:
        raise GlucofedError(f"There is no role '{role}'. {suggest(role, ROLES)}")
    if not is_name(name):
        raise GlucofedError(
            f"A token's name needs 1 to {MAX_NAME_CHARACTERS} printable characters, with no outer space."
        )


def _new_token() -> str:
    return f"glucofed1-{secrets.token_urlsafe(32)}"
