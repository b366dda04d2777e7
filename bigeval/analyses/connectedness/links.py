"""The parents that link groups: those with a record, or with recorded progeny, in another group too."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import breadth_first_order, connected_components

from bigeval.analyses.connectedness.groups import Groups
from bigeval.analyses.connectedness.network import main_label
from bigeval.analyses.connectedness.progeny import read_progeny
from bigeval.analyses.connectedness.window import UNDATED
from bigeval.mme.equations import Equations
from bigeval.runtime.memory_plan import Array

_HALF_KNOWN = 10  # progeny, at which a group has half of all that it can tell of a parent
_OWN_RECORD = 4  # the progeny that tell as much
_FADED, _YEARS_BEFORE = 1 / 3, 3  # of the link share in so many years before the last


def declare_links(records: int, animals: int) -> Array:
    return Array("links by parents", (8 * records + 2 * animals,))


@dataclass(frozen=True)
class Links:
    """All by group. Without years, all records are of one."""

    share: np.ndarray  # of the window's animals, with a linking parent
    animals: np.ndarray  # by year
    linked: np.ndarray  # likewise
    information: scipy.sparse.csr_array  # on each linking parent, in progeny, over all years
    apart: np.ndarray  # numbers the sets whose parents in the window do not lead to the main set, which has -1
    is_fading: np.ndarray


def find_links(equations: Equations, groups: Groups, reference: np.ndarray, levels: int) -> Links:
    """`levels` counts all groups, also those with no record in the window."""
    progeny, window, size = read_progeny(equations, groups), groups.window, equations.design.blocks[0].rows
    first, last, years = (window.first, window.last, len(window.years)) if window else (UNDATED, 0, 1)
    count = len(groups.levels)

    # Every array over the animals has a last element, which an unknown one picks.
    lowest, highest = np.full(size + 1, levels, np.int32), np.full(size + 1, -1, np.int32)
    for animals in (progeny.animal, progeny.sire, progeny.dam):
        np.minimum.at(lowest, animals, progeny.group)
        np.maximum.at(highest, animals, progeny.group)
    is_link = np.append((lowest < highest)[:-1], False)
    del lowest, highest
    progeny = progeny.within(groups, levels)
    is_linked, once = is_link[progeny.sire] | is_link[progeny.dam], progeny.once(first)
    animals, linked = progeny.by_year((count, years)), progeny.by_year((count, years), is_linked)
    some, total = (np.bincount(progeny.group[flags], minlength=count) for flags in (once & is_linked, once))
    column, shape = np.where(is_link, np.cumsum(is_link, dtype=np.int32) - 1, -1), (count, int(is_link.sum()))

    def parents_of(flags: np.ndarray) -> scipy.sparse.csr_array:
        return progeny.tally(flags, column[progeny.sire], shape) + progeny.tally(flags, column[progeny.dam], shape)

    homes = progeny.tally(progeny.once(), column[progeny.animal], shape)
    known = parents_of(progeny.once()) + _OWN_RECORD * homes
    known.data = known.data / (1 + known.data / _HALF_KNOWN)
    apart, lately = (
        _apart(parents_of(flags), homes, known, groups.records, reference) for flags in (once, progeny.year == last)
    )
    before = slice(max(last - _YEARS_BEFORE, 0), last)
    has_fallen = linked[:, last] * animals[:, before].sum(axis=1) < _FADED * animals[:, last] * linked[:, before].sum(1)
    is_fading = (lately >= 0) | (linked[:, last] == 0) | has_fallen
    return Links(some / np.maximum(total, 1), animals, linked, known, apart, is_fading)


def _apart(
    used: scipy.sparse.csr_array,
    homes: scipy.sparse.csr_array,
    known: scipy.sparse.csr_array,
    records: np.ndarray,
    reference: np.ndarray,
) -> np.ndarray:
    """A group leads to the parents in use that it uses or has bred. A parent leads to each group that knows it."""
    used = used + homes @ scipy.sparse.diags_array(used.sum(axis=0))
    count, graph = len(records), scipy.sparse.block_array([[None, used], [known.T, None]], format="csr")
    labels = connected_components(graph, connection="strong")[1][:count]
    start = np.argmax(labels == main_label(labels, records, reference))
    is_apart = np.ones(graph.shape[0], bool)
    is_apart[breadth_first_order(graph.T, start, return_predecessors=False)] = False
    among = connected_components(graph[is_apart][:, is_apart], connection="weak")[1]
    apart = np.full(count, -1)
    apart[is_apart[:count]] = among[: np.count_nonzero(is_apart[:count])]
    return apart
