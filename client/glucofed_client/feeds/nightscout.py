"""Fetching documents through version 1 of Nightscout's API, which alone sees what every uploader wrote."""

import asyncio
import hashlib
import json
import logging
import re
import ssl
import zlib
from contextlib import suppress
from datetime import UTC, datetime
from functools import cache
from typing import Any
from urllib.parse import quote

import httpx

from glucofed.deployment.enrolment import is_loopback
from glucofed.errors import GlucofedError
from glucofed.records.units import DAY_S
from glucofed_client.storage.feed import Collection, Document, FeedAddress, Span

PAGE_DOCUMENTS, MAX_PAGE_DOCUMENTS, MAX_DOCUMENTS = 2000, 32_000, 1_000_000
MAX_PAGE_BYTES, MAX_BYTES = 32 * 2**20, 512 * 2**20
PAGE_WAIT_S, MAX_RETRY_AFTER_S = 30, 3600
NEWEST_PROFILES = 3
TIME_KEYS: dict[Collection, str] = {"entries": "date", "treatments": "created_at", "profile": "startDate"}
TOKEN_ROUTE = "v2/authorization/request/"

# httpx logs every address that it calls, and these hold the token.
logging.getLogger("httpx").addFilter(lambda record: not re.search(f"token=|{TOKEN_ROUTE}", record.getMessage()))


class FeedError(GlucofedError):
    """The message is for the ward's staff. It holds nothing that the server sent."""

    def __init__(self, cause: str, *, is_final: bool = False, retry_after_s: int = 0) -> None:
        super().__init__(cause)
        self.is_final, self.retry_after_s = is_final, retry_after_s


class _NoSuchRouteError(FeedError):
    pass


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
        url, self.address = httpx.URL(checked_url(address.url)), address
        self._http = httpx.AsyncClient(
            base_url=f"{url}/api/",
            headers={"accept": "application/json", "accept-encoding": "gzip"},
            verify=_authorities(),
            trust_env=not is_loopback(url.host),
            timeout=None,
        )
        self._read_bytes = 0

    async def aclose(self) -> None:
        await self._http.aclose()

    def take_read_bytes(self) -> int:
        """What the server has answered since the last call, before compression."""
        read_bytes, self._read_bytes = self._read_bytes, 0
        return read_bytes

    async def check_token(self) -> None:
        """The other routes take a deleted token for none at all, and by default anyone may read."""
        with suppress(_NoSuchRouteError):  # Other programs offer version 1 of the API alone.
            await self._get(TOKEN_ROUTE + quote(self.address.token, safe=""))

    async def profiles(self, since_s: int) -> list[Document]:
        """The newest few, and all that start later than this."""
        newest = await self._page("profile", "profile", {"count": NEWEST_PROFILES})
        if len(newest) < NEWEST_PROFILES or newest[-1].time_s <= since_s:
            return newest
        try:
            return newest + await self.documents("profile", Span(since_s))
        except _NoSuchRouteError:  # Older servers cannot search profiles.
            return await self._page("profile", "profile", {"count": MAX_DOCUMENTS})

    async def documents(self, collection: Collection, span: Span) -> list[Document]:
        """A server may give fewer documents than were asked for, so a short page need not be the last."""
        found, size_bytes, count = dict[str, Document](), 0, PAGE_DOCUMENTS
        page = await self._search(collection, span, count)
        while (new := {document.id: document for document in page if document.id not in found}) or len(page) >= count:
            found |= new
            size_bytes += sum(len(document.json) for document in new.values())
            last = next((document for document in reversed(page) if document.time_s), None)
            if last is None or (last.time_s == span.since_s and len(page) < count):
                break
            count = PAGE_DOCUMENTS if new else 2 * count
            if len(found) > MAX_DOCUMENTS or size_bytes > MAX_BYTES or count > MAX_PAGE_DOCUMENTS:
                raise FeedError("Nightscout holds more records than can be fetched.", retry_after_s=MAX_RETRY_AFTER_S)
            # Only a page that has the last document again is sure to leave no hole.
            for until_s in dict.fromkeys((last.time_s, place_as_written_s(last))):
                page = await self._search(collection, Span(span.since_s, until_s), count)
                if any(document.id == last.id for document in page):
                    break
        return list(found.values())

    async def _search(self, collection: Collection, span: Span, count: int) -> list[Document]:
        # Times in text come with and without milliseconds or an offset, so they sort to either side of their second.
        since, until = utc_text(span.since_s - 1), utc_text(span.until_s + 1)
        if collection == "entries":
            since, until = str(span.since_s * 1000), str((span.until_s + 1) * 1000)
        key = f"find[{TIME_KEYS[collection]}]"
        route = "profiles" if collection == "profile" else collection
        return await self._page(collection, route, {"count": count, f"{key}[$gte]": since, f"{key}[$lte]": until})

    async def _page(self, collection: Collection, route: str, query: dict[str, Any]) -> list[Document]:
        body = await self._get(f"v1/{route}.json", query | {"token": self.address.token})
        return await asyncio.to_thread(_documents, collection, body)

    async def _get(self, route: str, query: dict[str, Any] | None = None) -> bytes:
        try:
            async with asyncio.timeout(PAGE_WAIT_S), self._http.stream("GET", route, params=query) as response:
                _check_status(response)
                return await self._body(response)
        except TimeoutError:
            raise FeedError(f"Nightscout did not answer within {PAGE_WAIT_S} seconds.") from None
        except (httpx.HTTPError, httpx.InvalidURL, OSError, zlib.error) as error:
            is_untrusted = "CERTIFICATE_VERIFY_FAILED" in str(error)
            raise FeedError(
                "Nightscout's certificate is not trusted." if is_untrusted else "Nightscout cannot be reached."
            ) from None

    async def _body(self, response: httpx.Response) -> bytes:
        """It is unpacked here, and no further than the limit."""
        is_packed = response.headers.get("content-encoding") == "gzip"
        unpacker, body = zlib.decompressobj(zlib.MAX_WBITS | 16), bytearray()
        async for chunk in response.aiter_raw():
            unpacked = unpacker.decompress(chunk, MAX_PAGE_BYTES + 1) if is_packed else chunk
            body += unpacked
            self._read_bytes += len(unpacked)
            if len(body) > MAX_PAGE_BYTES:
                raise FeedError(f"Nightscout's answer is over the limit of {MAX_PAGE_BYTES >> 20} MB.")
        return bytes(body)


def utc_text(time_s: int) -> str:
    return f"{datetime.fromtimestamp(time_s, UTC):%Y-%m-%dT%H:%M:%S}.000Z"


def place_as_written_s(document: Document) -> int:
    """Where a search finds the document if its time is stored as it was answered, since Nightscout compares the text.

    An answer does not say so. Old uploaders stored local times, and a server may answer in local time what it stores
    in UTC.
    """
    if document.collection == "entries":
        return document.time_s
    text = json.loads(document.json)[TIME_KEYS[document.collection]]
    wall_s = _instant_s(text[:19]) or document.time_s
    # With a space for the T, it sorts just before the day's first time.
    return wall_s if "T" in text else wall_s // DAY_S * DAY_S - 1


@cache
def _authorities() -> ssl.SSLContext:
    return ssl.create_default_context()


def _check_status(response: httpx.Response) -> None:
    if (status := response.status_code) in (401, 403):
        # Further attempts would make Nightscout slow this machine down, and alarm its owner.
        raise FeedError("Nightscout refuses the token, so following has stopped. A new one is needed.", is_final=True)
    if 300 <= status < 400:
        raise FeedError("Nightscout redirects to another address, which is not followed.")
    if status != 200:
        asked = response.headers.get("retry-after", "")
        wait_s = min(int(asked), MAX_RETRY_AFTER_S) if re.fullmatch("[0-9]{1,9}", asked) else 0
        error = _NoSuchRouteError if status == 404 else FeedError
        raise error(f"Nightscout answers with an error ({status}).", retry_after_s=wait_s)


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
    time: Any = fields.get(TIME_KEYS[collection], "" if collection == "profile" else None)
    if collection == "entries" and type(time) in (int, float) and 0 < time < 2**53:
        time_s = int(time // 1000)
    elif collection != "entries" and isinstance(time, str):
        time_s = _instant_s(time)
    else:
        return None
    text = json.dumps(fields, separators=(",", ":"))
    name = json.dumps(fields.get("_id") or fields.get("identifier") or hashlib.sha256(text.encode()).hexdigest())
    kind = str(fields.get("eventType") or fields.get("type") or "").lower().encode("ascii", "replace").decode()
    # A profile that is given another start does not take the place of the one that held before.
    return Document(collection, f"{name}{time_s}" if collection == "profile" else name, time_s, kind, text)


def _instant_s(text: str) -> int:
    try:
        time = datetime.fromisoformat(text)
    except ValueError:
        return 0
    time_s = int(time.replace(tzinfo=time.tzinfo or UTC).timestamp())
    return time_s if 0 < time_s <= Span().until_s else 0
