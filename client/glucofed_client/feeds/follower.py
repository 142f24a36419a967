"""All of a site's feeds, in one thread beside the pages. `site follow` changes them while it runs."""

import asyncio
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import UTC, datetime
from functools import partial
from zoneinfo import ZoneInfo

from glucofed.errors import GlucofedError
from glucofed.records.timeline import Timeline
from glucofed.utils.progress import LOGGER
from glucofed.utils.watching import WatchedFiles
from glucofed_client.feeds.feed import Feed, Workers
from glucofed_client.feeds.nightscout import checked_url
from glucofed_client.storage.feed import FeedAddress, FeedFolder, FeedState
from glucofed_client.storage.folder import SiteFolder

LOOK_FOR_FEEDS_EVERY_S = 1


@dataclass
class _Followed:
    feed: Feed
    file: WatchedFiles[FeedAddress | None]
    address: FeedAddress | None = None
    task: asyncio.Task[None] | None = None

    def stop(self) -> None:
        if self.task is not None:
            self.task.cancel()
        self.task = self.address = self.feed.state = None


class Follower:
    """`publish` is given a patient's timeline whenever that changes."""

    def __init__(self, site: SiteFolder, zone: ZoneInfo, publish: Callable[[str, Timeline | None], None]) -> None:
        self._site, self._zone, self._publish, self._workers = site, zone, publish, Workers()
        self._stopped, self._is_working = threading.Event(), True
        self._thread = threading.Thread(target=lambda: asyncio.run(self._follow_all()), daemon=True)
        self._followed = {folder: self._new(folder) for folder in site.feeds()}
        for folder, followed in self._followed.items():
            try:
                followed.feed.read_all()
            except GlucofedError as error:
                LOGGER.warning("Cannot read what was fetched for %s: %s", folder.patient, error)

    @contextmanager
    def running(self) -> Iterator[None]:
        self._thread.start()
        try:
            yield
        finally:
            self._stopped.set()
            for worker in (self._workers.recent, self._workers.history):
                worker.shutdown(wait=False, cancel_futures=True)

    def is_working(self) -> bool:
        return self._thread.is_alive() and self._is_working

    def states(self) -> dict[str, FeedState]:
        """By patient, for those who are followed now."""
        forgotten = self._site.forgotten.read()
        states = ((folder.patient, followed.feed.state) for folder, followed in list(self._followed.items()))
        return {patient: state for patient, state in states if state is not None and patient not in forgotten}

    def failing(self) -> dict[str, FeedState]:
        return {patient: state for patient, state in self.states().items() if state.fault}

    def _new(self, folder: FeedFolder) -> _Followed:
        feed = Feed(folder, self._zone, self._workers, partial(self._publish, folder.patient))
        return _Followed(feed, WatchedFiles(partial(_checked_address, folder), folder.address_file))

    async def _follow_all(self) -> None:
        while not self._stopped.is_set():
            try:
                self._look_for_changes()
                self._is_working = True
            except (GlucofedError, OSError) as error:
                if self._is_working:
                    LOGGER.error("Cannot look for new feeds: %s", error)
                self._is_working = False
            await asyncio.sleep(LOOK_FOR_FEEDS_EVERY_S)

    def _look_for_changes(self) -> None:
        folders = set(self._site.feeds())
        for folder in self._followed.keys() - folders:
            self._publish(folder.patient, None)
            self._followed.pop(folder).stop()
        for folder in folders - self._followed.keys():
            self._followed[folder] = self._new(folder)
        for followed in self._followed.values():
            self._apply_address(followed)

    def _apply_address(self, followed: _Followed) -> None:
        try:
            address = followed.file.content()
        except GlucofedError:
            if followed.task is not None or followed.feed.state is None:
                followed.stop()
                now, fault = datetime.now(UTC), "The feed's settings are damaged, so it must be added again."
                followed.feed.state = FeedState(added=now, fault=fault, failing_since=now)
            return
        if address != followed.address:
            followed.stop()
            if address is not None:
                followed.address, followed.task = address, asyncio.create_task(followed.feed.follow(address))


def _checked_address(folder: FeedFolder) -> FeedAddress | None:
    if (address := folder.address()) is not None:
        checked_url(address.url)
    return address
