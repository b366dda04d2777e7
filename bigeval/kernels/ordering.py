"""Approximate minimum degree (Amestoy, Davis and Duff 1996, SIAM J. Matrix Anal. Appl. 17: 886).

In the quotient graph an eliminated pivot becomes an element, which stands for the clique of its
variables. A variable's list holds its elements and then its variables. Indistinguishable variables
merge into one, whose weight counts them; a weight of 0 marks one that is merged, eliminated or left out.
"""

import numpy as np

from bigeval.kernels.indexing import span
from bigeval.kernels.jit import inline, kernel


@inline
def _run(start: int, length: int) -> range:
    return span(start, start + length)


@inline
def _enqueue(node: int, degree: int, head: np.ndarray, after: np.ndarray, before: np.ndarray) -> None:
    following = head[degree]
    after[node] = following
    before[node] = -1
    if following >= 0:
        before[following] = node
    head[degree] = node


@inline
def _dequeue(node: int, degree: int, head: np.ndarray, after: np.ndarray, before: np.ndarray) -> None:
    if after[node] >= 0:
        before[after[node]] = before[node]
    if before[node] >= 0:
        after[before[node]] = after[node]
    else:
        head[degree] = after[node]


@kernel
def minimum_degree(
    starts: np.ndarray,
    neighbours: np.ndarray,
    weight: np.ndarray,
    order: np.ndarray,
    lists: np.ndarray,
    narrow: np.ndarray,
    wide: np.ndarray,
) -> None:
    """Fill the start of `order` with the nodes of weight 1, ignoring those of weight 0.

    `lists`, `narrow` (11 x (n + 1), all -1) and `wide` (3 x n, all 0) are scratch space.
    """
    size = len(weight)
    start, length, element_count = wide[0], narrow[0], narrow[1]
    degree = narrow[2]  # of an element: the weight of its variables
    head, after, before = narrow[3], narrow[4], narrow[5]  # variables by degree
    next_member, last_member = narrow[6], narrow[7]  # the variables merged into one
    bucket, next_in_bucket, key = narrow[8], narrow[9], narrow[10]  # variables by the hash of their list
    outside = wide[1]  # `base` plus an element's weight outside the pivot's; 0 unless it is a live element
    seen = wide[2]

    free = 0
    remaining = 0
    for node in range(size - 1, -1, -1):
        if weight[node] > 0:
            start[node] = free
            for at in range(starts[node], starts[node + 1]):
                if weight[neighbours[at]] > 0:
                    lists[free] = neighbours[at]
                    free += 1
            length[node] = degree[node] = free - start[node]
            element_count[node] = 0
            last_member[node] = node
            _enqueue(node, degree[node], head, after, before)
            remaining += 1

    elements_start = free
    placed = 0
    lowest = 0
    base = 2
    comparison = 0
    while remaining > 0:
        while head[lowest] < 0:
            lowest += 1
        pivot = head[lowest]
        _dequeue(pivot, lowest, head, after, before)

        # Out of room: close the gaps between live elements, which lie in the order of elimination.
        if free + remaining > len(lists):
            free = elements_start
            for step in range(placed):
                element = order[step]
                if outside[element] > 0:
                    old = start[element]
                    start[element] = free
                    for at in range(old, old + length[element]):
                        lists[free] = lists[at]
                        free += 1

        # The new element unites the pivot's elements and variables. A negative weight marks its members.
        remaining -= weight[pivot]
        weight[pivot] = 0
        first = free
        clique = 0
        for part in range(element_count[pivot] + 1):
            if part < element_count[pivot]:
                element = lists[start[pivot] + part]
                source, count = start[element], length[element]
                outside[element] = 0
            else:
                source, count = start[pivot] + part, length[pivot] - part
            for at in _run(source, count):
                variable = lists[at]
                if weight[variable] > 0:
                    clique += weight[variable]
                    weight[variable] = -weight[variable]
                    lists[free] = variable
                    free += 1
                    _dequeue(variable, degree[variable], head, after, before)

        # Algorithm 2 of the paper: how much of every other element lies outside the new one.
        for member in range(first, free):
            variable = lists[member]
            inside = -weight[variable]
            for at in _run(start[variable], element_count[variable]):
                element = lists[at]
                known = outside[element]
                if known > 0:
                    outside[element] = (known if known >= base else base + degree[element]) - inside

        # Prune each member's list and bound its degree outside the new element.
        for member in range(first, free):
            variable = lists[member]
            begin = start[variable]
            end = begin
            external = 0
            checksum = 0
            for at in _run(begin, element_count[variable]):
                element = lists[at]
                beyond = outside[element] - base
                if beyond > 0:
                    external += beyond
                    checksum += element
                    lists[end] = element
                    end += 1
                else:
                    outside[element] = 0  # absorbed, aggressively if it was not the pivot's
            middle = end
            count = length[variable] - element_count[variable]
            for at in _run(begin + element_count[variable], count):
                other = lists[at]
                if weight[other] > 0:
                    external += weight[other]
                    checksum += other
                    lists[end] = other
                    end += 1
            if end == begin:
                # Mass elimination: it has no neighbour beyond the pivot's, so it follows at no cost.
                clique += weight[variable]
                remaining += weight[variable]
                weight[variable] = 0
                next_member[last_member[pivot]] = variable
                last_member[pivot] = last_member[variable]
                continue
            # The list lost the pivot or one of its elements, so there is room for the new element.
            lists[end] = lists[middle]
            lists[middle] = lists[begin]
            lists[begin] = pivot
            element_count[variable] = middle - begin + 1
            length[variable] = end - begin + 1
            if external < degree[variable]:
                degree[variable] = external
            key[variable] = checksum % size
            next_in_bucket[variable] = bucket[key[variable]]
            bucket[key[variable]] = variable

        # Merge members whose lists are equal.
        for member in range(first, free):
            if weight[lists[member]] == 0:
                continue
            keeper = bucket[key[lists[member]]]
            bucket[key[lists[member]]] = -1
            while keeper >= 0 and next_in_bucket[keeper] >= 0:
                comparison += 1
                count = length[keeper]
                for at in _run(start[keeper], count):
                    seen[lists[at]] = comparison
                previous = keeper
                twin = next_in_bucket[keeper]
                while twin >= 0:
                    matched = 0
                    if length[twin] == count:
                        while matched < count and seen[lists[start[twin] + matched]] == comparison:
                            matched += 1
                    if matched == count:
                        weight[keeper] += weight[twin]
                        weight[twin] = 0
                        next_member[last_member[keeper]] = twin
                        last_member[keeper] = last_member[twin]
                        next_in_bucket[previous] = next_in_bucket[twin]
                    else:
                        previous = twin
                    twin = next_in_bucket[twin]
                keeper = next_in_bucket[keeper]

        # Requeue the surviving members by the paper's bound on their external degree.
        end = first
        for member in range(first, free):
            variable = lists[member]
            if weight[variable] < 0:
                weight[variable] = -weight[variable]
                bound = min(degree[variable] + clique, remaining) - weight[variable]
                degree[variable] = bound
                _enqueue(variable, bound, head, after, before)
                lowest = min(lowest, bound)
                lists[end] = variable
                end += 1
        free = end
        start[pivot] = first
        length[pivot] = end - first
        degree[pivot] = clique
        outside[pivot] = 1
        base += size + 1

        while pivot >= 0:
            order[placed] = pivot
            placed += 1
            pivot = next_member[pivot]
