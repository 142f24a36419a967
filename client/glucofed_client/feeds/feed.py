"""Keeping up with one patient's Nightscout.

Phones upload late, and Nightscout deletes without trace. So spans of it are compared with the copy again and again: the
last minutes at every poll, and longer spans as often as their share of the bytes allows.
"""

import asyncio
import random
import time
from collections.abc import Awaitable, Callable
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import aclosing, suppress
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime
from typing import Any, TypeVar
from zoneinfo import ZoneInfo

from glucofed.errors import GlucofedError
from glucofed.records.merging.future import latest_present_s
from glucofed.records.notes import Note
from glucofed.records.timeline import Timeline
from glucofed.records.units import DAY_S, HOUR_S, MINUTE_S
from glucofed.utils.progress import LOGGER
from glucofed_client.feeds.changes import TIMED, changes_in, changes_of_profiles
from glucofed_client.feeds.nightscout import FeedError, Nightscout
from glucofed_client.storage.feed import DocumentChanges, FeedAddress, FeedFolder, FeedState, Span
from glucofed_client.storage.feed_reading import read_feed, spliced

POLL_EVERY_S, PROFILES_EVERY_S, RECONCILE_EVERY_S = 15, 300, 3600
FIRST_RETRY_S, LONGEST_RETRY_S, PROMPT_RETRIES = 2, 40, 2
POLLED_S, RECENT_S, RECONCILED_S, SWEPT_DOCUMENTS = 5 * MINUTE_S, 25 * HOUR_S, 14 * DAY_S, 20_000
# What each job may read in the time of one poll. 1,000 bytes make 35 MB a week, and a free database allows 10 GB.
BYTES_FOR_LAST_S, BYTES_FOR_PROFILES, BYTES_FOR_RECONCILING = {RECENT_S: 5000, 3 * HOUR_S: 4000}, 1000, 6000
# A change may affect the hours before it, such as whether a pump's records had stopped.
SEAM_MARGIN_S = 15 * HOUR_S
# Reading starts this long before the seam, so that what began earlier, such as a temporary rate, is known there.
LEAD_IN_S = DAY_S
HISTORIES_AT_ONCE, NO_PROGRESS_S = 4, 2

Step = Callable[[Nightscout], Awaitable[None]]
Result = TypeVar("Result")


@dataclass(frozen=True)
class Workers:
    """A whole history takes seconds and much memory, and must not hold up another patient's new reading."""

    recent: Executor = field(default_factory=lambda: ThreadPoolExecutor(1))
    history: Executor = field(default_factory=lambda: ThreadPoolExecutor(1))
    turn_for_history: asyncio.Semaphore = field(default_factory=lambda: asyncio.Semaphore(HISTORIES_AT_ONCE))
    # The feeds whose first poll is under way.
    starting: set["Feed"] = field(default_factory=set)

    async def first_polls(self) -> None:
        """When a whole ward starts, its readings come before any history. A server that hangs is not waited for."""
        before = None
        while self.starting and self.starting != before:
            before = set(self.starting)
            await asyncio.sleep(NO_PROGRESS_S)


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
        self._is_read = self._has_followed = self._has_tried = self._has_polled = False
        self._changing, self._is_answering = asyncio.Lock(), asyncio.Event()
        self._faults: dict[Step, str] = {}
        self._owed_bytes: dict[int, int] = {}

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
        self._has_followed, self._has_polled, self._owed_bytes = True, False, dict.fromkeys(BYTES_FOR_LAST_S, 0)
        with suppress(ExceptionGroup):
            async with asyncio.TaskGroup() as tasks:
                tasks.create_task(self._repeat(self._poll, address, POLL_EVERY_S))
                tasks.create_task(self._repeat(self._check_profiles, address, PROFILES_EVERY_S, BYTES_FOR_PROFILES))
                tasks.create_task(self._repeat(self._reconcile, address, RECONCILE_EVERY_S, BYTES_FOR_RECONCILING))

    async def _repeat(self, step: Step, address: FeedAddress, every_s: float, share_bytes: int | None = None) -> None:
        """A step that has a share waits for the polls to work, and pauses for longer the more it has read."""
        failures = 0
        async with aclosing(Nightscout(address)) as server:
            while True:
                if share_bytes:
                    await self._is_answering.wait()
                fault = await self._attempt(step, server)
                failures, pause_s = failures + 1 if fault else 0, every_s
                if fault:
                    pause_s = max(min(FIRST_RETRY_S * 2 ** min(failures - 1, 9), LONGEST_RETRY_S), fault.retry_after_s)
                if share_bytes and not 0 < failures <= PROMPT_RETRIES:
                    pause_s = max(pause_s, POLL_EVERY_S * server.take_read_bytes() / share_bytes)
                elif not share_bytes:
                    (self._is_answering.clear if fault else self._is_answering.set)()
                await asyncio.sleep(pause_s * random.uniform(1, 1.3))

    async def _attempt(self, step: Step, server: Nightscout) -> FeedError | None:
        fault = None
        try:
            if not self._has_tried:
                self._workers.starting.add(self)
            await server.check_token()
            await step(server)
            self._faults.pop(step, None)
        except Exception as error:
            fault = error if isinstance(error, FeedError) else FeedError("The records cannot be read or stored.")
            if self._faults.get(step) != str(fault) and self._folder.path.exists():
                is_bug = not isinstance(error, GlucofedError | OSError)
                LOGGER.warning("The feed of %s fails: %s", self._folder.patient, error, exc_info=is_bug)
            self._faults = ({} if fault.is_final else self._faults) | {step: str(fault)}
        finally:
            self._has_tried = True
            self._workers.starting.discard(self)
        await self._note_faults()
        if fault and fault.is_final:
            raise fault
        return fault

    async def _poll(self, server: Nightscout) -> None:
        now_s, owed = int(time.time()), self._owed_bytes
        owed |= {last_s: max(owed[last_s] - share, 0) for last_s, share in BYTES_FOR_LAST_S.items()}
        last_s = max((last_s for last_s in owed if not owed[last_s]), default=None)
        # A wrong clock may have put many documents in the future, and those are not read at every poll.
        span = Span(now_s - last_s) if last_s else Span(now_s - POLLED_S, latest_present_s() + POLLED_S)
        try:
            # The first poll does not reach back to the copy, which may be months old, and so cannot judge a gap.
            changes = await changes_in(span, server, self._folder, may_delete=self._has_polled)
        finally:
            read_bytes = server.take_read_bytes()
            if last_s:
                owed[last_s] = read_bytes
        if self._timeline and self._timeline.future and self._timeline.future.first_s <= latest_present_s():
            self._is_read = False  # The time has come for a record that was set aside.
        if not self._is_read or any(changes):
            async with self._changing:
                await _on(self._workers.recent, self._take_recent, server.address, changes, now_s - RECENT_S)
        self._has_polled = True

    async def _check_profiles(self, server: Nightscout) -> None:
        assert self.state is not None
        if self.state.reconciled:  # They first come with the history.
            await self._take_history(server.address, await changes_of_profiles(server, self._folder, int(time.time())))

    async def _reconcile(self, server: Nightscout) -> None:
        """The last weeks, or all since the site was last in touch, and the next part of the older history."""
        async with self._workers.turn_for_history:
            await self._workers.first_polls()
            assert self.state is not None
            now, last = datetime.now(UTC), self.state.reconciled
            now_s = int(now.timestamp())
            since_s = min(now_s - RECONCILED_S, int(last.timestamp()) - RECENT_S) if last else Span().since_s
            spans, swept_s = [Span(since_s, now_s - DAY_S)], None
            if last:
                until_s = self.state.swept_back_to_s or since_s
                swept_s = await asyncio.to_thread(self._start_of_part, until_s)
                spans.append(Span(swept_s or Span().since_s, until_s + DAY_S))
            changes = [await changes_in(span, server, self._folder) for span in spans]
            changes.append(await changes_of_profiles(server, self._folder, now_s, is_whole=swept_s is None))
            await self._take_history(server.address, *changes)
        if not last:
            server.take_read_bytes()  # A long history is read once, and must not put off the next comparison for weeks.
        await self._note(reconciled=now, swept_back_to_s=swept_s)

    def _start_of_part(self, until_s: int) -> int | None:
        """None if the part has all the rest."""
        starts_s = []
        for collection in TIMED:
            part = self._folder.widened(collection, Span(until_s), SWEPT_DOCUMENTS)
            if self._folder.widened(collection, part, 1) != part:
                starts_s.append(part.since_s)
        return max(starts_s, default=None)

    def _take_recent(self, address: FeedAddress, changes: DocumentChanges, since_s: int) -> None:
        """Only the last days are read again, since all of them would take too long for a whole ward."""
        was_read, self._is_read = self._is_read, False
        changed_s = self._folder.apply(address, changes)
        if not was_read or (changed_s is not None and (changed_s < since_s or self._timeline is None)):
            self.read_all()
        elif changed_s is not None and self._timeline is not None:
            seam_s, older = since_s - SEAM_MARGIN_S, replace(self._timeline, notes=self._notes_of_all)
            self._timeline = spliced(older, read_feed(self._folder, self._zone, seam_s - LEAD_IN_S), seam_s)
            self._publish(self._timeline)
        self._is_read = True

    async def _take_history(self, address: FeedAddress, *parts: DocumentChanges) -> None:
        def take() -> None:
            was_read, self._is_read = self._is_read, False
            changed_s = {self._folder.apply(address, changes) for changes in parts}
            if changed_s != {None} or not was_read:
                self.read_all()
            self._is_read = True

        if any(map(any, parts)):
            # Polls go on while another patient's history is being read.
            await _on(self._workers.history, lambda: None)
            async with self._changing:
                await _on(self._workers.history, take)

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
                # Another step may end the feed meanwhile.
                await asyncio.shield(_on(self._workers.recent, self._folder.save_state, state))


async def _on(worker: Executor, work: Callable[..., Result], *arguments: object) -> Result:
    return await asyncio.get_running_loop().run_in_executor(worker, work, *arguments)
