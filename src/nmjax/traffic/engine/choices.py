"""The restricted problem: the pairs that have several paths, and the links where these differ."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from nmjax.traffic.engine.compiler import NONE, Index, indices, subroutine
from nmjax.traffic.engine.store import Paths, Trie
from nmjax.traffic.engine.tariff import Tariff


class Choices(NamedTuple):
    """Choice `i` has the paths `start[i]` to `start[i + 1]`.

    Path `j` has the links `link_start[j]` to `link_start[j + 1]`: those that have a delay, and
    that not all paths of the choice share. Its cost is their delay plus `fixed[j]`, up to a term
    that is the same for the whole choice. So sweeps know nothing of classes, tolls or turns.
    """

    start: np.ndarray
    flow: np.ndarray
    fixed: np.ndarray
    link_start: np.ndarray
    links: np.ndarray


NO_CHOICES = Choices(np.zeros(1, Index), np.zeros(0), np.zeros(0), np.zeros(1, Index), indices(0))


def leading(choices: Choices, count: int) -> Choices:
    """A copy of the first `count` choices."""
    paths = int(choices.start[count])
    return Choices(
        choices.start[: count + 1].copy(),
        choices.flow[:paths].copy(),
        choices.fixed[:paths].copy(),
        choices.link_start[: paths + 1].copy(),
        choices.links[: choices.link_start[paths]].copy(),
    )


def join(parts: Sequence[Choices]) -> Choices:
    """The choices of all parts, one after another."""

    def chain(starts: Sequence[np.ndarray]) -> np.ndarray:
        chained = np.zeros(1 + sum(start.size - 1 for start in starts), Index)
        last = 0
        for start in starts:
            np.add(start, chained[last], out=chained[last : last + start.size])
            last += start.size - 1
        return chained

    start, flow, fixed, link_start, links = zip(NO_CHOICES, *parts, strict=True)
    if sum(part.size for part in links) >= NONE:
        raise MemoryError("The paths of this demand differ in more than 2^32 links in all.")
    per_path = np.concatenate(flow), np.concatenate(fixed)
    return Choices(chain(start), *per_path, chain(link_start), np.concatenate(links))


@subroutine
def find_choices(
    trie: Trie,
    paths: Paths,
    tariff: Tariff,
    tally: np.ndarray,
    choices: Choices,
    source: np.ndarray,
) -> int:
    """Fill `choices`, and `source` with each path's index in `paths`.

    Returns the number of choices, or -1 if `choices.links` is too short. `tally` has a number
    for each link, one for the arcs of constant cost, and a last one that is at least as large as
    those of the links.
    """
    links, constant = choices.links, tally.size - 2
    found, count, end = 0, 0, 0
    choices.start[0] = choices.link_start[0] = 0
    for pair in range(paths.start.size - 1):
        first, last = paths.start[pair], paths.start[pair + 1]
        if last - first < 2:
            continue
        base = tally[-1]
        shared = tally[-1] = base + np.int64(last - first)
        fork = paths.leaf[first]
        for path in range(first + 1, last):
            entry = paths.leaf[path]
            while entry != fork:
                entry, fork = trie.parent[max(entry, fork)], min(entry, fork)

        position, datum, datum_error = end, 0.0, 0.0
        for path in range(first, last):
            if position + tally.size > links.size:
                return -1
            entry, fixed, error = paths.leaf[path], 0.0, 0.0
            while entry != fork:
                arc = trie.arc[entry]
                # Exactly (Knuth's two-sum), or pairs would disagree about the same two segments,
                # and pass flow round for ever.
                term, before = tariff.fixed[arc], fixed
                fixed += term
                added = fixed - before
                error += (before - (fixed - added)) + (term - added)
                link = links[position] = tariff.link[arc]
                tally[link] = max(tally[link], base) + 1
                position += link != constant
                entry = trie.parent[entry]
            if path == first:
                datum, datum_error = fixed, error
            choices.fixed[count + path - first] = (fixed - datum) + (error - datum_error)
            choices.link_start[count + 1 + path - first] = position

        begin = end
        for path in range(first, last):
            stop = choices.link_start[count + 1]
            for position in range(begin, stop):
                link = links[end] = links[position]
                end += tally[link] != shared
            begin = stop
            choices.flow[count] = paths.flow[path]
            source[count] = path
            count += 1
            choices.link_start[count] = end
        found += 1
        choices.start[found] = count
    return found
