"""What has changed on a patient's Nightscout, found by comparing it with the site's copy.

Nightscout deletes without trace, so a document that its owner took back looks like one that was pruned, or lost with
the database. Only the neighbours tell them apart. In doubt the copy keeps the document.
"""

import asyncio
import json
from collections.abc import Iterator, Sequence, Set
from itertools import groupby
from operator import attrgetter

from glucofed.records.units import HOUR_S
from glucofed_client.feeds.nightscout import Nightscout, place_as_written_s, utc_text
from glucofed_client.storage.feed import Collection, Document, DocumentChanges, FeedFolder, Span

TIMED: tuple[Collection, ...] = ("entries", "treatments")
# People take back a few documents in a row, or a short stretch such as a sensor's bad start.
MAX_DELETED_IN_A_ROW, MAX_DELETED_STRETCH_S = 3, 2 * HOUR_S

by_time = attrgetter("time_s")


async def changes_in(span: Span, server: Nightscout, folder: FeedFolder, *, may_delete: bool = True) -> DocumentChanges:
    """The question reaches back to the copy's last documents before the span, so it also finds a phone's backlog."""
    neighbours = MAX_DELETED_IN_A_ROW + 1 if may_delete else 0
    spans, held = await asyncio.to_thread(_surroundings, folder, span, neighbours)
    fetched = [document for collection in TIMED for document in await server.documents(collection, spans[collection])]
    new, deleted = await asyncio.to_thread(_compared, held, fetched, span if may_delete else Span(0, 0))
    # One that is stored with an offset may have lain outside the question.
    places_s = [place_as_written_s(document) for document in deleted if place_as_written_s(document) != document.time_s]
    if places_s:
        found = {document.id for document in await server.documents("treatments", Span(min(places_s), max(places_s)))}
        deleted = [document for document in deleted if document.id not in found]
    return DocumentChanges(new, deleted)


async def changes_of_profiles(
    server: Nightscout, folder: FeedFolder, now_s: int, *, is_whole: bool = False
) -> DocumentChanges:
    """A profile that has begun is never changed or removed, because the past would get another basal schedule."""
    since_s = (await asyncio.to_thread(folder.widened, "profile", Span(now_s + 1), 1)).since_s
    fetched = await server.profiles(Span().since_s if is_whole or since_s > now_s else since_s)
    if not fetched:
        return DocumentChanges()
    held = await asyncio.to_thread(folder.documents, "profile", Span(min(since_s, *map(by_time, fetched))))
    begun_ids, fetched_ids = {p.id for p in held if p.time_s <= now_s}, {profile.id for profile in fetched}
    current, holding = _in_force(fetched, now_s), _in_force(held, now_s)
    new = [profile for profile in fetched if profile.id not in begun_ids]
    if current and holding and current.time_s <= holding.time_s:
        # It was edited in place, or the later ones are gone. Either way, it holds from now on and no earlier.
        new = [profile for profile in new if profile.id != current.id]
        if _starting(current, now_s) != _starting(holding, now_s):
            new.append(_starting(current, now_s))
    return DocumentChanges(
        new, [profile for profile in held if profile.time_s > now_s and profile.id not in fetched_ids]
    )


def _in_force(profiles: Sequence[Document], now_s: int) -> Document | None:
    return max((profile for profile in profiles if profile.time_s <= now_s), key=by_time, default=None)


def _starting(profile: Document, time_s: int) -> Document:
    text = json.dumps(json.loads(profile.json) | {"startDate": utc_text(time_s)}, separators=(",", ":"))
    return profile._replace(id=str(time_s), time_s=time_s, json=text)


def _surroundings(folder: FeedFolder, span: Span, count: int) -> tuple[dict[Collection, Span], list[Document]]:
    spans = {collection: folder.widened(collection, span, count) for collection in TIMED}
    held = (document for collection in TIMED for document in folder.documents(collection, spans[collection]))
    return spans, sorted(held, key=by_time)


def _compared(held: Sequence[Document], fetched: Sequence[Document], span: Span) -> DocumentChanges:
    keys, events, unchanged = {document[:2] for document in fetched}, set(map(_event, fetched)), set(held)
    missing = {document for document in held if document[:2] not in keys}
    # These were uploaded again, under other ids.
    replaced = {document for document in missing if _event(document) in events}
    lost = _lost_together(held, missing, replaced)
    judged = [document for document in held if document.collection == "entries" or document not in lost]
    deleted = {document for run in _deleted_runs(judged, missing - replaced, span) for document in run}
    # The neighbours beyond the span only bear witness, since theirs are not in sight. But no dose may count twice.
    deleted = {document for document in (deleted | replaced) - lost if span.since_s <= document.time_s <= span.until_s}
    deleted |= {document for document in replaced if document.collection == "treatments"}
    return DocumentChanges([document for document in fetched if document not in unchanged], list(deleted))


def _event(document: Document) -> tuple[Collection, int, str]:
    return document.collection, document.time_s, document.kind


def _lost_together(held: Sequence[Document], missing: Set[Document], replaced: Set[Document]) -> set[Document]:
    """Where readings and treatments are both gone, the database was emptied, pruned or restored.

    Readings that a sensor's cloud has filled in again still count as gone, and stay in the copy as the evidence.
    """
    evidence, again = missing - {d for d in replaced if d.collection == "treatments"}, set(map(_event, replaced))
    in_order = [document for document in held if document in evidence or _event(document) not in again]
    runs = (run for run in _runs(in_order, missing) if len({document.collection for document in run}) > 1)
    return {document for run in runs if len(run) > MAX_DELETED_IN_A_ROW for document in run}


def _deleted_runs(held: Sequence[Document], missing: Set[Document], span: Span) -> Iterator[list[Document]]:
    oldest_kept_s = next((document.time_s for document in held if document not in missing), Span().until_s)
    for collection in TIMED:
        own = [document for document in held if document.collection == collection]
        for run in _runs(own, missing):
            first, last = run[0], run[-1]
            if first == own[0]:
                # Pruning takes the oldest, and a wrong answer all. But a patient's first dose may be a mistake too.
                is_deleted = first == last and collection == "treatments" and oldest_kept_s <= first.time_s
            elif last == own[-1] and last.time_s > span.until_s:
                is_deleted = False  # Its end is not in sight.
            else:
                is_deleted = len(run) <= MAX_DELETED_IN_A_ROW or last.time_s - first.time_s <= MAX_DELETED_STRETCH_S
            if is_deleted:
                yield run


def _runs(held: Sequence[Document], missing: Set[Document]) -> Iterator[list[Document]]:
    return (list(run) for is_missing, run in groupby(held, missing.__contains__) if is_missing)
