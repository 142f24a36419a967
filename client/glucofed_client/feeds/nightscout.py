"""Fetching documents through version 1 of Nightscout's API, which alone sees what every uploader wrote."""

import asyncio
import hashlib
import json
import logging
import re
import ssl
import zlib
from datetime import UTC, datetime, timedelta
from functools import cache
from typing import Any

import httpx

from glucofed.deployment.enrolment import is_loopback
from glucofed.errors import GlucofedError
from glucofed_client.storage.feed import Collection, Document, FeedAddress, Position
from glucofed_client.storage.feed_reading import position_at

PAGE_DOCUMENTS, MAX_PAGE_DOCUMENTS, MAX_DOCUMENTS = 2000, 32_000, 1_000_000
MAX_PAGE_BYTES, MAX_BYTES = 32 * 2**20, 512 * 2**20
PAGE_WAIT_S, MAX_RETRY_AFTER_S = 30, 3600
POSITION_KEYS: dict[Collection, str] = {"entries": "date", "treatments": "created_at", "profile": "startDate"}

# httpx logs every address that it calls, and these hold the token.
logging.getLogger("httpx").addFilter(lambda record: "token=" not in record.getMessage())


class FeedError(GlucofedError):
    """The message is for the ward's staff. It holds nothing that the server sent."""

    def __init__(self, cause: str, *, is_final: bool = False, retry_after_s: int = 0) -> None:
        super().__init__(cause)
        self.is_final, self.retry_after_s = is_final, retry_after_s


def checked_url(text: str) -> str:
    """No message quotes the text, which may hold a token."""
    try:
        url = httpx.URL(text)
    except httpx.InvalidURL:
        url = httpx.URL()
    if url.scheme not in ("http", "https") or not url.host or not 0 < (url.port or 443) < 65_536:
        raise GlucofedError("Give the site's address as https://NAME.")
    if url.userinfo or url.query or url.fragment:
        raise GlucofedError("Give the address alone, without a token or password. The token goes in --token-file.")
    if url.scheme == "http" and not is_loopback(url.host):
        raise GlucofedError("Without TLS, the token and the patient's data would cross the network. Use https://.")
    return re.sub(r"(/api/v[123])?/*$", "", str(url))


class Nightscout:
    """It calls one address, and follows no redirect. HTTPS_PROXY is honoured."""

    def __init__(self, address: FeedAddress) -> None:
        url, self._token = httpx.URL(checked_url(address.url)), address.token
        self._http = httpx.AsyncClient(
            base_url=f"{url}/api/v1/",
            headers={"accept": "application/json", "accept-encoding": "gzip"},
            verify=_authorities(),
            trust_env=not is_loopback(url.host),
            timeout=None,
        )
        # By collection, for an answer that fitted one page: its ETag, and the hash of its body.
        self._unchanged: dict[Collection, tuple[str, bytes]] = {}

    async def close(self) -> None:
        await self._http.aclose()

    def expect_change(self) -> None:
        """Call this if what was fetched may not have been stored."""
        self._unchanged.clear()

    async def profiles(self) -> list[Document]:
        _, body = await self._get("profile", {"count": PAGE_DOCUMENTS})
        return await asyncio.to_thread(_documents, "profile", body or b"")

    async def since(self, collection: Collection, since: Position) -> list[Document]:
        _, body = await self._get(collection, _query(collection, since))
        return (await self._pages(collection, since, body or b""))[0]

    async def changed_since(self, collection: Collection, since: Position) -> list[Document] | None:
        """None if the answer is the same as last time."""
        etag, digest = self._unchanged.get(collection, ("", b""))
        etag, body = await self._get(collection, _query(collection, since), etag)
        if body is None or hashlib.sha256(body).digest() == digest:
            return None
        self._unchanged.pop(collection, None)
        documents, is_one_page = await self._pages(collection, since, body)
        if is_one_page:
            self._unchanged[collection] = etag, hashlib.sha256(body).digest()
        return documents

    async def _pages(self, collection: Collection, since: Position, first: bytes) -> tuple[list[Document], bool]:
        """A server may give fewer documents than were asked for, so only a page with nothing new is the last."""
        page, count = await asyncio.to_thread(_documents, collection, first), PAGE_DOCUMENTS
        found, size_bytes, in_first = dict[str, Document](), 0, len(page)
        while (new := {each.id: each for each in page if each.id not in found}) or len(page) >= count:
            found |= new
            size_bytes += sum(len(each.json) for each in new.values())
            count = PAGE_DOCUMENTS if new else 2 * count
            if len(found) > MAX_DOCUMENTS or size_bytes > MAX_BYTES or count > MAX_PAGE_DOCUMENTS:
                raise FeedError("Nightscout holds more records than can be fetched.", retry_after_s=MAX_RETRY_AFTER_S)
            until = _inclusive(min(each.position for each in page))
            _, body = await self._get(collection, _query(collection, since, until, count))
            page = await asyncio.to_thread(_documents, collection, body or b"")
        return list(found.values()), len(found) <= in_first

    async def _get(self, collection: Collection, query: dict[str, Any], etag: str = "") -> tuple[str, bytes | None]:
        """The ETag, and the body unless the server says that it has not changed."""
        params, headers = query | {"token": self._token}, {"if-none-match": etag} if etag else {}
        try:
            async with (
                asyncio.timeout(PAGE_WAIT_S),
                self._http.stream("GET", f"{collection}.json", params=params, headers=headers) as response,
            ):
                if response.status_code == 304 and etag:
                    await _body(response)
                    return etag, None
                _check_status(response)
                etag = response.headers.get("etag", "")
                return etag if etag.isascii() else "", await _body(response)
        except TimeoutError:
            raise FeedError(f"Nightscout did not answer within {PAGE_WAIT_S} seconds.") from None
        except (httpx.HTTPError, httpx.InvalidURL, OSError, zlib.error) as error:
            is_untrusted = "CERTIFICATE_VERIFY_FAILED" in str(error)
            raise FeedError(
                "Nightscout's certificate is not trusted." if is_untrusted else "Nightscout cannot be reached."
            ) from None


@cache
def _authorities() -> ssl.SSLContext:
    return ssl.create_default_context()


def _query(
    collection: Collection, since: Position, until: Position | None = None, count: int = PAGE_DOCUMENTS
) -> dict[str, Any]:
    key = f"find[{POSITION_KEYS[collection]}]"
    return {"count": count, f"{key}[$gte]": since} | ({} if until is None else {f"{key}[$lte]": until})


def _check_status(response: httpx.Response) -> None:
    if (status := response.status_code) in (401, 403):
        # Further attempts would make Nightscout slow this machine down, and alarm its owner.
        raise FeedError("Nightscout refuses the token. A new one is needed.", is_final=True)
    if 300 <= status < 400:
        raise FeedError("Nightscout redirects to another address, which is not followed.")
    if status != 200:
        asked = response.headers.get("retry-after", "")
        wait_s = min(int(asked), MAX_RETRY_AFTER_S) if re.fullmatch("[0-9]{1,9}", asked) else 0
        raise FeedError(f"Nightscout answers with an error ({status}).", retry_after_s=wait_s)


async def _body(response: httpx.Response) -> bytes:
    """It is unpacked here, and no further than the limit."""
    is_packed = response.headers.get("content-encoding") == "gzip"
    unpacker, body = zlib.decompressobj(zlib.MAX_WBITS | 16), bytearray()
    async for chunk in response.aiter_raw():
        body += unpacker.decompress(chunk, MAX_PAGE_BYTES + 1) if is_packed else chunk
        if len(body) > MAX_PAGE_BYTES:
            raise FeedError(f"Nightscout's answer is over the limit of {MAX_PAGE_BYTES >> 20} MB.")
    return bytes(body)


def _documents(collection: Collection, body: bytes) -> list[Document]:
    try:
        if not isinstance(listed := json.loads(body), list):
            raise ValueError
        return [document for fields in listed if (document := _document(collection, fields))]
    except (ValueError, RecursionError):
        raise FeedError("What answers at this address is not Nightscout.") from None


def _document(collection: Collection, fields: Any) -> Document | None:
    """None for one without a time, which no query by time would find again."""
    if not isinstance(fields, dict):
        return None
    position: Any = fields.get(POSITION_KEYS[collection], "" if collection == "profile" else None)
    if collection == "entries":
        if type(position) not in (int, float) or not 0 < position < 2**53:
            return None
    elif not isinstance(position, str) or not position.isascii():
        return None
    text = json.dumps(fields, separators=(",", ":"))
    name = json.dumps(fields.get("_id") or fields.get("identifier") or hashlib.sha256(text.encode()).hexdigest())
    is_switch = collection == "treatments" and str(fields.get("eventType")).lower() == "profile switch"
    return Document(name, position, is_switch, text)


def _inclusive(oldest: Position) -> Position:
    """Times in text are compared as text, and come with and without milliseconds or an offset."""
    if not isinstance(oldest, str):
        return oldest
    try:
        return position_at("treatments", datetime.fromisoformat(oldest[:19]).replace(tzinfo=UTC) + timedelta(seconds=1))
    except (ValueError, OverflowError):
        return oldest
