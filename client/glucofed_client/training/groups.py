"""A site's part in tables by group: who is in which, and which of them the sites may sum."""

import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate, pairwise

import numpy as np

from glucofed.errors import GlucofedError
from glucofed.groups.grouping import derived_attributes, memberships, spans
from glucofed.groups.suppression import MIN_PEOPLE, EarlierTable, parts, people_apart, shown_groups
from glucofed.privacy.sums import Sum
from glucofed.protocol.faults import Fault, RefusalError
from glucofed.protocol.requests.tables import REMEMBERED_PARTS, ByGroup, Describe, Terms
from glucofed.records.attributes import SITE, Attributes
from glucofed.utils.arrays import Ints, Mask
from glucofed_client.policy import Policy
from glucofed_client.storage.folder import SiteFolder
from glucofed_client.storage.store import PatientFolder
from glucofed_client.storage.summed import SummedTable
from glucofed_client.training.sitting_out import digests


def terms(request: Terms, patients: Sequence[PatientFolder], site: SiteFolder, policy: Policy) -> Sum:
    """A site that could not place its patients says so now, while the others can still go on without it."""
    _attributes(site)
    tables = [] if request.noise else _earlier_tables(site, _people(site, patients))
    rows = [(table.id, size) for table in tables for size in table.sizes]
    earlier = np.array(rows + [(0, 0)] * (REMEMBERED_PARTS - len(rows)), np.uint64)
    shares, floor = np.array([policy.share_site_results], np.uint8), np.array([policy.min_patients], np.uint64)
    return Sum({"shares_site_results": shares, "min_patients": floor, "earlier": earlier})


def check_terms(request: ByGroup, site: SiteFolder, policy: Policy) -> None:
    """The one site that a table does not name is everyone minus the named ones."""
    assert request.masking is not None
    if request.fewest_people < policy.min_patients:
        raise RefusalError(Fault.BAD_REQUEST, "it would show groups of fewer than min_patients people.")
    unnamed = len(request.masking.group) - len(request.by_site.levels) if request.by_site else None
    if request.has_row_for(site.membership().site) or (unnamed is not None and unnamed < 2):
        policy.check_site_result()


@dataclass(frozen=True)
class Placement:
    """The patients of one sum, in the groups of one request."""

    request: ByGroup
    patients: Sequence[PatientFolder]
    site: SiteFolder

    @cached_property
    def is_member(self) -> Mask:
        table, own = _attributes(self.site), {SITE: self.site.membership().site}
        attributes = [
            {**table.get(patient.name, {}), **own, **derived_attributes(patient.load_timeline())}
            for patient in self.patients
        ]
        return memberships(self.request.by, attributes)

    @cached_property
    def counts(self) -> Ints:
        """This site's share of the census."""
        remembered, columns = self._remembered, [self.is_member]
        for table_id, sizes in self.request.earlier.items():
            own = remembered[table_id].parts if table_id in remembered else [()] * len(sizes)
            columns.append(np.array([[person in part for person in self._people] for part in map(set, own)]).T)
        return (self.is_member.T.astype(float) @ np.column_stack(columns)).astype(np.int64)

    def shown(self, census: Ints) -> Mask:
        """Every site reaches the same verdict from the same total. It is remembered before any sum is sent."""
        request, crossed = self.request, census[:, : self.request.groups]
        ends = pairwise(accumulate(map(len, request.earlier.values()), initial=request.groups))
        earlier = {
            table_id: EarlierTable(np.array(sizes), census[:, slice(*span)])
            for (table_id, sizes), span in zip(request.earlier.items(), ends, strict=True)
        }
        alike = [earlier[table.id] for table in self._remembered.values() if table.step == request.step]
        if crossed[0, 0] < MIN_PEOPLE:
            raise RefusalError(Fault.TOO_FEW_FOR_TABLE, f"all its sites have under {MIN_PEOPLE} patients together.")
        if isinstance(request, Describe) and any(0 < people_apart(crossed[0, 0], old) < MIN_PEOPLE for old in alike):
            raise RefusalError(Fault.TOO_SIMILAR, f"it differs from an earlier Table 1 in under {MIN_PEOPLE} people.")
        is_shown = shown_groups(crossed, spans(request.by), list(earlier.values()), request.fewest_people)
        self._remember(is_shown, crossed.diagonal(), alike)
        return is_shown

    def _remember(self, is_shown: Mask, sizes: Ints, alike: Sequence[EarlierTable]) -> None:
        new, people = [], np.array(self._people)
        for table_id, span in zip(self._ids, [slice(0, 1), *spans(self.request.by)], strict=True):
            own = parts(is_shown, sizes, span)
            # A table that shows nothing but everyone, or what an earlier one has shown, adds nothing.
            if (len(own) > 1 or not span.start) and not any(old.equals(own, sizes) for old in alike):
                members = [people[is_in > 0].tolist() for is_in in own @ self.is_member.T]
                fields = {"id": table_id, "step": self.request.step, "sizes": (own @ sizes).tolist(), "parts": members}
                new.append(SummedTable.checked(fields))
        summed = self.site.summed.read()
        tables = [*(table for table in summed.tables if table.id not in self._ids), *new]
        while sum(len(table.sizes) for table in tables) > REMEMBERED_PARTS:
            del tables[0]
        self.site.summed.write(summed, tables=tuple(tables))

    @cached_property
    def _remembered(self) -> dict[int, SummedTable]:
        """An earlier attempt at this very request does not count."""
        tables = [table for table in _earlier_tables(self.site, self._people) if table.id not in self._ids]
        if not all(map(self._is_listed, tables)):
            raise RefusalError(Fault.BAD_REQUEST, "it leaves out an earlier table of these patients.")
        return {table.id: table for table in self.site.summed.read().tables if self._is_listed(table)}

    def _is_listed(self, table: SummedTable) -> bool:
        return self.request.earlier.get(table.id) == table.sizes

    @cached_property
    def _ids(self) -> list[int]:
        """Of everyone, and of each table by an attribute. They are the same at every site."""
        names = (f"{self.request.run} {self.request.title} {place}" for place in range(1 + len(self.request.by)))
        return [int.from_bytes(hashlib.sha256(name.encode()).digest()[:6]) for name in names]

    @cached_property
    def _people(self) -> list[str]:
        return _people(self.site, self.patients)


def _people(site: SiteFolder, patients: Sequence[PatientFolder]) -> list[str]:
    summed = site.summed.read()
    if not site.summed.file.exists():
        site.summed.write(summed)  # Its salt must last.
    return [summed.hashed(digests(patient).readings) for patient in patients]


def _earlier_tables(site: SiteFolder, people: Sequence[str]) -> list[SummedTable]:
    """Those that have any of these people."""
    present = set(people)
    return [table for table in site.summed.read().tables if not all(map(present.isdisjoint, table.parts))]


def _attributes(site: SiteFolder) -> Mapping[str, Attributes]:
    try:
        return site.attributes()
    except GlucofedError as error:
        raise RefusalError(Fault.BAD_ATTRIBUTES, str(error)) from None
