"""Keeping up with one patient's Nightscout.

Phones upload late, and Nightscout deletes without trace. So a whole span is fetched again, and replaces the copy's: the
last day at every poll, and the weeks before it every hour.
"""

import asyncio
import random
from collections.abc import Awaitable, Callable
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime, timedelta
from typing import Any, TypeVar
from zoneinfo import ZoneInfo

from glucofed.errors import GlucofedError
from glucofed.records.merging.future import latest_present_s
from glucofed.records.notes import Note
from glucofed.records.timeline import Timeline
from glucofed.utils.progress import LOGGER
from glucofed_client.feeds.nightscout import FeedError, Nightscout
from glucofed_client.storage.feed import Collection, Document, FeedAddress, FeedFolder, FeedState
from glucofed_client.storage.feed_reading import position_at, read_feed, spliced

POLL_EVERY_S, RECONCILE_EVERY_S, FIRST_RETRY_S, LONGEST_RETRY_S = 15, 3600, 2, 40
POLLED, RECONCILED = timedelta(hours=25), timedelta(days=14)
# A time that is written with an offset may lie this much before its place among those in UTC.
SEAM_MARGIN = timedelta(hours=15)
# Reading starts this long before the seam, so that what began earlier, such as a temporary rate, is known there.
LEAD_IN = timedelta(days=1)
BEGINNING = datetime(2001, 1, 1, tzinfo=UTC)
TIMED: tuple[Collection, ...] = ("entries", "treatments")
HISTORIES_AT_ONCE = 4

Result = TypeVar("Result")


@dataclass(frozen=True)
class Workers:
    """A whole history takes seconds and much memory, and must not hold up another patient's new reading."""

    recent: Executor = field(default_factory=lambda: ThreadPoolExecutor(1))
    history: Executor = field(default_factory=lambda: ThreadPoolExecutor(1))
    turn_for_history: asyncio.Semaphore = field(default_factory=lambda: asyncio.Semaphore(HISTORIES_AT_ONCE))


class Feed:
    """`publish` is given the timeline whenever that changes."""

    def __init__(
        self, folder: FeedFolder, zone: ZoneInfo, workers: Workers, publish: Callable[[Timeline | None], None]
    ) -> None:
        self._folder, self._zone, self._workers, self._publish = folder, zone, workers, publish
        self.state: FeedState | None = None
        self._timeline: Timeline | None = None
        self._notes_of_all: tuple[Note, ...] = ()
        # Whether the timeline has all that the copy holds.
        self._is_read = self._has_followed = False
        self._changing, self._is_answering = asyncio.Lock(), asyncio.Event()
        self._faults: dict[object, str] = {}

    def read_all(self) -> None:
        self._timeline = read_feed(self._folder, self._zone)
        # What lies in the future is among the last days, and is judged anew with them.
        notes = self._timeline.notes if self._timeline else ()
        self._notes_of_all, self._is_read = tuple(note for note in notes if note.action != "set aside"), True
        self._publish(self._timeline)

    async def follow(self, address: FeedAddress) -> None:
        """Returns only if trying again could not help."""
        self.state, self._faults = FeedState(added=address.added), {}
        with suppress(GlucofedError):
            self.state = await _on(self._workers.recent, self._folder.state, address)
        self._is_answering.clear()
        if self._has_followed:  # The copy may have been deleted and made anew meanwhile.
            async with self._changing:
                with suppress(GlucofedError):
                    await _on(self._workers.history, self.read_all)
        self._has_followed, server = True, Nightscout(address)
        try:
            with suppress(ExceptionGroup):
                async with asyncio.TaskGroup() as tasks:
                    tasks.create_task(self._repeat(self._poll, server, POLL_EVERY_S))
                    tasks.create_task(self._repeat(self._reconcile, server, RECONCILE_EVERY_S))
        finally:
            await server.close()

    async def _repeat(self, step: Callable[[Nightscout], Awaitable[None]], server: Nightscout, every_s: float) -> None:
        retry_s = FIRST_RETRY_S
        while True:
            try:
                await step(server)
                self._faults.pop(step, None)
                pause_s, retry_s, fault = every_s, FIRST_RETRY_S, None
            except Exception as error:
                server.expect_change()
                fault = error if isinstance(error, FeedError) else FeedError("The records cannot be read or stored.")
                if self._faults.get(step) != str(fault) and self._folder.path.exists():
                    is_bug = not isinstance(error, GlucofedError | OSError)
                    LOGGER.warning("The feed of %s fails: %s", self._folder.patient, error, exc_info=is_bug)
                self._faults[step] = str(fault)
                pause_s, retry_s = max(retry_s, fault.retry_after_s), min(2 * retry_s, LONGEST_RETRY_S)
            await self._note_faults()
            if fault and fault.is_final:
                raise fault
            await asyncio.sleep(pause_s * random.uniform(1, 1.3))

    async def _poll(self, server: Nightscout) -> None:
        since = datetime.now(UTC) - POLLED
        try:
            fetched = {each: await server.changed_since(each, position_at(each, since)) for each in TIMED}
        except FeedError:
            self._is_answering.clear()
            raise
        self._is_answering.set()
        if self._timeline and self._timeline.future and self._timeline.future.first_s <= latest_present_s():
            self._is_read = False  # The time has come for a record that was set aside.
        if not self._is_read or any(each is not None for each in fetched.values()):
            async with self._changing:
                await _on(self._workers.recent, self._take_recent, fetched, since)

    async def _reconcile(self, server: Nightscout) -> None:
        await self._is_answering.wait()
        async with self._workers.turn_for_history:
            assert self.state is not None
            now, last = datetime.now(UTC), self.state.reconciled
            since = BEGINNING if last is None else min(now - RECONCILED, last - POLLED)
            fetched = {each: await server.since(each, position_at(each, since)) for each in TIMED}
            fetched["profile"] = await server.profiles()
            # Polls go on while another patient's history is being read.
            await _on(self._workers.history, lambda: None)
            async with self._changing:
                await _on(self._workers.history, self._take_history, fetched, since, now - POLLED)
        await self._note(reconciled=now)

    def _take_recent(self, fetched: dict[Collection, list[Document] | None], since: datetime) -> None:
        """Only the last days are read again, since all of them would take too long for a whole ward."""
        was_read, self._is_read = self._is_read, False
        changes = [
            self._folder.replace(collection, position_at(collection, since), None, documents)
            for collection, documents in fetched.items()
            if documents is not None
        ]
        if not was_read or "before" in changes or (any(changes) and self._timeline is None):
            self.read_all()
        elif any(changes) and self._timeline is not None:
            seam, older = since - SEAM_MARGIN, replace(self._timeline, notes=self._notes_of_all)
            self._timeline = spliced(older, read_feed(self._folder, self._zone, seam - LEAD_IN), int(seam.timestamp()))
            self._publish(self._timeline)
        self._is_read = True

    def _take_history(self, fetched: dict[Collection, list[Document]], since: datetime, until: datetime) -> None:
        was_read, self._is_read = self._is_read, False
        changes = [self._folder.replace("profile", "", None, fetched["profile"])] if fetched["profile"] else []
        for collection in TIMED:
            start, end = position_at(collection, since), position_at(collection, until)
            # People clear their oldest records from Nightscout to save space. The site keeps those.
            if since == BEGINNING:
                start = min((each.position for each in fetched[collection]), default=end)
            changes.append(self._folder.replace(collection, start, end, fetched[collection]))
        if any(changes) or not was_read:
            self.read_all()
        self._is_read = True

    async def _note_faults(self) -> None:
        assert self.state is not None
        fault = next(reversed(self._faults.values()), None)
        await self._note(fault=fault, failing_since=fault and (self.state.failing_since or datetime.now(UTC)))

    async def _note(self, **changes: Any) -> None:
        """The ward shows the state even if it cannot be stored."""
        assert self.state is not None
        if (state := self.state.model_copy(update=changes)) != self.state:
            self.state = state
            with suppress(GlucofedError):
                await _on(self._workers.recent, self._folder.save_state, state)


async def _on(worker: Executor, work: Callable[..., Result], *arguments: object) -> Result:
    return await asyncio.get_running_loop().run_in_executor(worker, work, *arguments)
