"""A feed that follows a made-up Nightscout by a clock that jumps over every pause, so that days pass in seconds."""

import asyncio
import selectors
from contextlib import contextmanager, suppress
from datetime import UTC, datetime
from functools import partial
from unittest.mock import patch
from zoneinfo import ZoneInfo

import httpx
import time_machine

from glucofed_client.feeds.feed import Feed, Workers
from glucofed_client.storage.feed import FeedAddress, FeedFolder
from tests.support.nightscout import Database

START_S = int(datetime(2026, 6, 15, 12, tzinfo=UTC).timestamp())


class _JumpingSelector(selectors.SelectSelector):
    def __init__(self, clock):
        super().__init__()
        self.clock, self.passed_s = clock, 0.0

    def select(self, timeout=None):
        if timeout:
            self.passed_s += timeout
            self.clock.move_to(START_S + self.passed_s)
        return []


class _JumpingLoop(asyncio.SelectorEventLoop):
    """It has no threads, so no work is under way while time jumps."""

    def time(self):
        return self._selector.passed_s

    def run_in_executor(self, executor, work, *arguments):
        async def done():
            return work(*arguments)

        return done()


class SimulatedFeed:
    """`timeline` is what the ward would have. `reply` may be replaced, to answer instead of the `server`."""

    def __init__(self, path, loop):
        self.server, self.folder, self.timeline = Database(), FeedFolder(path / "p"), None
        self.reply, self.feed, self._loop, self._task = self.server.reply, None, loop, None
        self.folder.follow(FeedAddress(url="http://127.0.0.1", token=self.server.token, added=datetime.now(UTC)))

    def start(self):
        """Starts or restarts the service, and lets it make its first calls."""
        self.stop()
        self.feed = Feed(self.folder, ZoneInfo("UTC"), Workers(), partial(setattr, self, "timeline"))
        self._task = self._loop.create_task(self.feed.follow(self.folder.address()))
        self.wait(1)

    def stop(self):
        if self._task and self._task.cancel():
            with suppress(asyncio.CancelledError):
                self._loop.run_until_complete(self._task)

    def wait(self, seconds):
        self._loop.run_until_complete(asyncio.sleep(seconds))

    def has_ended(self):
        return self._task.done()

    def values(self, channel):
        """By the seconds before the start."""
        series = self.timeline[channel]
        return dict(zip((START_S - series.time_s).tolist(), series.value.tolist(), strict=True))


@contextmanager
def simulated_feed(path):
    def answer(request):
        status, body = simulated.reply(str(request.url))
        return httpx.Response(status, stream=httpx.ByteStream(body))

    client = partial(httpx.AsyncClient, transport=httpx.MockTransport(answer))
    with time_machine.travel(START_S, tick=False) as clock, patch("httpx.AsyncClient", client):
        loop = _JumpingLoop(_JumpingSelector(clock))
        simulated = SimulatedFeed(path, loop)
        try:
            yield simulated
        finally:
            simulated.stop()
            loop.close()
