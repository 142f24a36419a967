"""Which groups may be shown: none under `MIN_PEOPLE`, and none from which so few follow by subtraction.

Take two tables as a graph, with a node for each group and an edge for the people whom two groups share. Some groups of
one table minus some of the other leave exactly the people on the edges that this choice cuts. So the smallest set of
people that subtraction can isolate is a minimum cut.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from glucofed.utils.arrays import Ints, Mask

MIN_PEOPLE = 10


@dataclass(frozen=True)
class EarlierTable:
    """One that has been released. Its parts are the groups that it showed, and all its other people together."""

    sizes: Ints
    # The present groups by its parts: the people who are in both, with the same readings.
    shared: Ints

    def equals(self, own: Ints, sizes: Ints) -> bool:
        """Whether the present table with these `parts` divides the same people in the same way."""
        shared = own @ self.shared
        is_whole = shared.sum() == self.sizes.sum() == (own @ sizes).sum()
        return bool(is_whole and np.count_nonzero(shared) == len(own) == len(self.sizes))


def shown_groups(
    crossed: Ints, spans: Sequence[slice], earlier: Sequence[EarlierTable] = (), fewest: int = MIN_PEOPLE
) -> Mask:
    """`crossed` counts the people in each pair of groups. Everyone comes first, and an earlier span has priority."""
    sizes = crossed.diagonal()
    is_shown = sizes >= fewest
    is_shown[0] = True
    released = [*earlier, EarlierTable(sizes[:1], crossed[:, :1])]
    for span in spans:
        while True:
            own = parts(is_shown, sizes, span)
            exposed = (_exposed(own @ sizes, own @ table.shared, table.sizes, fewest) for table in released)
            nearby = next(filter(len, exposed), None)
            if nearby is None:
                break
            candidates = (group for part in nearby for group in np.flatnonzero(own[part] * is_shown))
            is_shown[next(candidates)] = False
        released.append(EarlierTable(own @ sizes, crossed @ own.T))
    return is_shown


def parts(is_shown: Mask, sizes: Ints, span: slice) -> Ints:
    """Parts by groups. The hidden groups are one part, since everyone minus the shown ones gives their total."""
    groups = np.eye(len(sizes), dtype=np.int64)[span]
    found = np.vstack([groups[is_shown[span]], groups[~is_shown[span]].sum(axis=0)])
    return found[found @ sizes > 0]


def people_apart(patients: int, table: EarlierTable) -> int:
    """Those who are either in the earlier table or among everyone now, but not both."""
    return int(patients + table.sizes.sum() - 2 * table.shared[0].sum())


def _exposed(sizes: Ints, shared: Ints, other_sizes: Ints, fewest: int) -> Ints:
    """The first part that too few people separate from a larger one, and then the others that it is linked with."""
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import connected_components, maximum_flow

    # The last node stands for being in only one of the two tables.
    count, edges = len(sizes), np.zeros((len(sizes) + len(other_sizes) + 1,) * 2, np.int32)
    edges[:count, count:-1] = shared
    edges[:-1, -1] = np.concatenate([sizes - shared.sum(axis=1), other_sizes - shared.sum(axis=0)]).clip(min=0)
    graph = csr_array(edges + edges.T)
    component, by_size = connected_components(graph)[1], np.argsort(sizes, kind="stable")
    for part in by_size:
        linked = by_size[component[by_size] == component[part]]
        if part != linked[-1] and maximum_flow(graph, part, linked[-1]).flow_value < fewest:
            return np.append(part, linked)
    return by_size[:0]
