"""No group under ten is shown, and none follows from the shown ones by subtraction."""

from itertools import chain, combinations, product

import numpy as np
import pytest

from glucofed.groups.grouping import Grouping, group_names, memberships, spans
from glucofed.groups.suppression import MIN_PEOPLE, EarlierTable, shown_groups

BY = [Grouping(attribute=name, levels=("a", "b", "c")) for name in ("x", "y", "z")]


def people(**counts):
    """`ab=3` stands for three people with x=a and y=b."""
    return [dict(zip("xyz", levels, strict=False)) for levels, count in counts.items() for _ in range(count)]


def shown(patients, by=BY, earlier=()):
    is_member = memberships(by, patients).astype(int)
    tables = [EarlierTable(np.array(sizes), is_member.T @ np.array(parts).T) for sizes, parts in earlier]
    is_shown = shown_groups(is_member.T @ is_member, spans(by), tables)
    return [f"{name}={group}" for name, group in np.array(group_names(by))[is_shown][1:]]


def test_the_smallest_other_group_covers_a_small_one():
    assert shown(people(a=30, b=12, c=3), BY[:1]) == ["x=a"]
    assert shown(people(a=30, b=3), BY[:1]) == []
    assert shown(people(a=30, b=6, c=6), BY[:1]) == ["x=a"]
    assert shown(people(a=10, b=10), BY[:1]) == ["x=a", "x=b"]


def test_a_table_that_nearly_repeats_another_is_suppressed_and_an_exact_repeat_is_not():
    assert shown(people(aa=20, ab=1, bb=20), BY[:2]) == ["x=a", "x=b"]
    assert shown(people(aa=20, bb=20), BY[:2]) == ["x=a", "x=b", "y=a", "y=b"]
    assert shown(people(aa=15, ab=5, ba=5, bb=15), BY[:2]) == ["x=a", "x=b", "y=a", "y=b"]


def test_a_group_that_has_lost_a_few_since_an_earlier_table_is_suppressed():
    now = people(a=20, b=20)
    same_parts = [[patient["x"] == level for patient in now] for level in "ab"]
    assert shown(now, BY[:1], [((20, 20), same_parts)]) == ["x=a", "x=b"]
    assert shown(now, BY[:1], [((23, 40), same_parts)]) == []
    assert shown(now, BY[:1], [((30, 40), same_parts)]) == ["x=a", "x=b"]


def unions(groups, everyone):
    chosen = chain.from_iterable(combinations(groups, size) for size in range(len(groups) + 1))
    found = [frozenset().union(*some) for some in chosen]
    return [*found, *(everyone - union for union in found)]


@pytest.mark.parametrize("seed", range(25))
def test_no_groups_of_one_table_minus_groups_of_another_leave_under_ten(seed):
    rng = np.random.default_rng(seed)
    count = rng.integers(20, 120)
    first = rng.choice(list("abc?"), count, p=rng.dirichlet([3, 3, 1, 0.3]))
    others = [np.where(rng.random(count) < rng.choice([0.05, 0.3, 1]), rng.permutation(first), first) for _ in "yz"]
    patients = [dict(zip("xyz", levels, strict=True)) for levels in zip(first, *others, strict=True)]
    is_member = memberships(BY, patients).astype(int)
    is_shown, everyone = shown_groups(is_member.T @ is_member, spans(BY)), frozenset(range(count))
    tables = [[set(np.flatnonzero(column)) for column in is_member.T[span][is_shown[span]]] for span in spans(BY)]
    for one, other in combinations(tables, 2):
        sizes = {len(left ^ right) for left, right in product(unions(one, everyone), unions(other, everyone))}
        assert not sizes & set(range(1, MIN_PEOPLE))
