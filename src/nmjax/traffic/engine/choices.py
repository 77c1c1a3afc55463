"""The restricted problem: the pairs that have several paths, and the links where these differ."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from nmjax.traffic.engine.compiler import NONE, Index, indices, subroutine
from nmjax.traffic.engine.store import Paths, Trie


class Choices(NamedTuple):
    """Choice `i` has the paths `start[i]` to `start[i + 1]`.

    Path `j` has the links `link_start[j]` to `link_start[j + 1]`: its own, without those that
    all paths of the choice share.
    """

    start: np.ndarray
    flow: np.ndarray
    link_start: np.ndarray
    links: np.ndarray


NO_CHOICES = Choices(np.zeros(1, Index), np.zeros(0), np.zeros(1, Index), indices(0))


def leading(choices: Choices, count: int) -> Choices:
    """A copy of the first `count` choices."""
    paths = int(choices.start[count])
    return Choices(
        choices.start[: count + 1].copy(),
        choices.flow[:paths].copy(),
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

    start, flow, link_start, links = zip(NO_CHOICES, *parts, strict=True)
    if sum(part.size for part in links) >= NONE:
        raise MemoryError("The paths of this demand differ in more than 2^32 links in all.")
    return Choices(chain(start), np.concatenate(flow), chain(link_start), np.concatenate(links))


@subroutine
def find_choices(
    trie: Trie, paths: Paths, tally: np.ndarray, choices: Choices, source: np.ndarray
) -> int:
    """Fill `choices`, and `source` with each path's index in `paths`.

    Returns the number of choices, or -1 if `choices.links` is too short. `tally` has a number
    for each link, and a last one that is at least as large as all the others.
    """
    links = choices.links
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

        position = end
        for path in range(first, last):
            if position + tally.size > links.size:
                return -1
            entry = paths.leaf[path]
            while entry != fork:
                link = links[position] = trie.link[entry]
                tally[link] = max(tally[link], base) + 1
                position += 1
                entry = trie.parent[entry]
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
