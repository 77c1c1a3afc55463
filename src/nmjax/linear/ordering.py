"""Orders of the unknowns that keep a factorisation small, and how small it is then."""

from typing import Any, NamedTuple

import numpy as np

from nmjax.linear.pattern import Pattern

# Blocks of a band are no smaller, since each costs a turn of a loop.
_LEAST_BLOCK = 16
_AFFORDABLE_BORDER = 1000


class Band(NamedTuple):
    order: np.ndarray  # The border comes last.
    block: int  # No entry outside the border is further than this from the diagonal.
    border: int

    @property
    def entries(self) -> int:
        """Of the matrix and its factors."""
        return self.order.size * (8 * self.block + 5 * self.border)

    @property
    def flops(self) -> float:
        return 8.0 * self.order.size * (self.block + self.border) ** 2


def band(pattern: Pattern) -> Band:
    """Reverse Cuthill-McKee, after the best number of crowded unknowns has gone to the border."""
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    graph = pattern.graph()
    degrees = np.diff(graph.indptr)

    def with_border(crowded: np.ndarray) -> Band:
        inner = np.flatnonzero(~crowded)
        rest = graph[inner][:, inner]
        order = reverse_cuthill_mckee(rest, symmetric_mode=True)
        places, (rows, columns) = np.argsort(order), rest.nonzero()
        width = np.abs(places[rows] - places[columns]).max(initial=min(_LEAST_BLOCK, inner.size))
        return Band(
            np.append(inner[order], np.flatnonzero(crowded)), int(width), int(crowded.sum())
        )

    best, limit = with_border(np.zeros(degrees.size, bool)), degrees.max()
    while (limit := limit // 2) >= max(np.median(degrees), 4):
        if best.border < (count := np.count_nonzero(degrees > limit)) < best.block + best.border:
            best = min(best, with_border(degrees > limit), key=lambda found: found.flops)
        limit = min(limit, degrees[degrees <= limit].max(initial=0)) if count else limit
    return best


class Fill(NamedTuple):
    order: np.ndarray
    entries: int  # Of both factors. If that is over the limit, the count was cut short.
    flops: float


def tangle(pattern: Pattern) -> int:
    """A quick, low guess at the largest full block that any order leaves in the factors.

    It is half of those unknowns, at the commonest distance from one, that are joined through
    others at least as far away. Ordering a large random network would take many minutes.
    """
    from scipy.sparse.csgraph import connected_components, dijkstra

    graph = pattern.graph()
    # The most crowded unknowns could all go to a border.
    inner = np.sort(np.argsort(-np.diff(graph.indptr), kind="stable")[_AFFORDABLE_BORDER:])
    if not inner.size:
        return 0
    graph = graph[inner][:, inner]
    parts = connected_components(graph, directed=False)[1]
    origin = np.argmax(parts == np.bincount(parts).argmax())
    distances = dijkstra(graph, unweighted=True, indices=origin)
    commonest = np.bincount(distances[distances < np.inf].astype(int)).argmax()
    far = np.flatnonzero(distances >= commonest)
    parts = connected_components(graph[far][:, far], directed=False)[1]
    return int(np.bincount(parts[distances[far] == commonest]).max()) // 2


def least_fill(pattern: Pattern, limit: int) -> Fill:
    """SuperLU's minimum degree order, with crowded unknowns last, since they would slow it down."""
    import scipy.sparse
    from scipy.sparse.linalg import spilu

    graph = pattern.graph()
    degrees = np.diff(graph.indptr)
    crowded = degrees > max(10 * degrees.size**0.5, 16)
    inner = np.flatnonzero(~crowded)
    if inner.size:
        # SciPy offers the order only with a factorisation. This one drops all fill.
        rest = scipy.sparse.diags_array(4.0 * degrees[inner] + 1) - graph[inner][:, inner]
        settings = {"permc_spec": "MMD_AT_PLUS_A", "options": {"SymmetricMode": True}}
        found = spilu(rest.tocsc(), drop_tol=1, fill_factor=1, diag_pivot_thresh=0, **settings)
        inner = inner[np.argsort(found.perm_c)]
    order = np.append(inner, np.flatnonzero(crowded))
    entries, flops, heirs = _count(scipy.sparse.triu(graph[order][:, order], format="csr"), limit)
    return Fill(order[_postorder(heirs)], entries, flops)


def _count(upper: Any, limit: int) -> tuple[int, float, list[int]]:
    """Eliminate in symbols: an unknown's later neighbours pass to the first, its heir."""
    ends, neighbours, size = upper.indptr.tolist(), upper.indices.tolist(), upper.shape[0]
    inherited: dict[int, set[int]] = {}
    entries, flops, heirs = size, 0.0, list(range(1, size + 1))
    for unknown in range(size):
        later = inherited.pop(unknown, set())
        later.update(neighbours[ends[unknown] : ends[unknown + 1]])
        later.discard(unknown)
        count = len(later)
        # They form a full block, whose entries are sure to come.
        if entries + count**2 > limit or count == size - unknown - 1:
            return entries + count * (count + 1), flops + 2 / 3 * count**3, heirs
        entries, flops = entries + 2 * count, flops + 2 * count**2
        heirs[unknown] = heir = min(later, default=size)
        if later:
            small, large = sorted([later, inherited.get(heir, set())], key=len)
            large |= small
            inherited[heir] = large
    return entries, flops, heirs


def _postorder(heirs: list[int]) -> np.ndarray:
    """An order with the same fill, in which like columns lie side by side, as SuperLU wants."""
    count = len(heirs)
    sizes, ends, places = [1] * (count + 1), [count] * (count + 1), [0] * count
    for unknown, heir in enumerate(heirs):
        sizes[heir] += sizes[unknown]
    for unknown in reversed(range(count)):
        places[unknown] = ends[unknown] = ends[heirs[unknown]] - 1
        ends[heirs[unknown]] -= sizes[unknown]
    return np.argsort(places)
