"""Running blocks on several threads.

These are plain threads that belong to one solve. Numba's own thread pool is shared by the whole
process, and its default form aborts when two Python threads use it at once.
"""

import os
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

Result = TypeVar("Result")


def available_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def team_size(threads: int | None, blocks: int) -> int:
    return max(min(threads or available_cores(), blocks), 1)


class Team(ThreadPoolExecutor):
    """The calling thread and some helpers, each with a workspace of its own."""

    def __init__(self, spaces: Sequence[Any]) -> None:
        super().__init__(max(len(spaces) - 1, 1), thread_name_prefix="nmjax-traffic")
        self._spaces = spaces

    def run(self, task: Callable[..., Result], blocks: Sequence[Any], *args: Any) -> list[Result]:
        """The result of `task(block, workspace, *args)` for each block, in order."""
        waiting = deque(range(len(blocks)))
        results: list[Any] = [None] * len(blocks)

        def work(space: Any) -> None:
            while True:
                try:
                    index = waiting.popleft()
                except IndexError:
                    return
                results[index] = task(blocks[index], space, *args)

        try:
            helpers = [self.submit(work, space) for space in self._spaces[1 : len(blocks)]]
            work(self._spaces[0])
        finally:
            waiting.clear()  # After Ctrl-C, helpers stop with the block that they are on.
        for helper in helpers:
            if not helper.cancel():  # One that has not woken up yet is not worth waiting for.
                helper.result()
        return results
