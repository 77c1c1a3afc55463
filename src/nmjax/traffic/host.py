"""The host's side of `equilibrium`: solves that never raise, and what waits for its derivative."""

import hashlib
import itertools
import threading
import weakref
from collections import OrderedDict
from typing import Any, NamedTuple

import jax
import numpy as np

from nmjax.traffic.assignment import assign
from nmjax.traffic.complaints import collected
from nmjax.traffic.demand import VehicleClass
from nmjax.traffic.network import Network
from nmjax.traffic.result import Assignment
from nmjax.traffic.sensitivity import Change, Sensitivity

_KEPT_BYTES = 2**28
_MOST_KEPT = 256


class Settings(NamedTuple):
    """What a compiled solve is specific to."""

    names: tuple[str, ...]
    by_class: bool  # Whether the flows of classes and turns are wanted, or only their sum.
    gap: float
    system_optimum: bool
    max_rounds: int
    skip_unroutable: bool
    threads: int | None


class Problem(NamedTuple):
    """What it takes at run time."""

    network: Network
    classes: tuple[VehicleClass, ...]
    logit: Any
    reference_time: Any
    ticket: Any  # For the warm start.

    def sizes(self) -> tuple[int, int, int]:
        """The numbers in each part of a `Change`."""
        pairs = sum(vehicles.demand.num_pairs for vehicles in self.classes)
        return len(self.classes) * self.network.num_links, len(self.network.turns), pairs

    def split(self, vector: Any) -> Change:
        """The parts of a `Change` that are joined end to end."""
        links, turns, _ = self.sizes()
        by_class = vector[:links].reshape(len(self.classes), -1)
        return Change(by_class, vector[links : links + turns], vector[links + turns :])


# Compiled code knows a warm start by its ticket, so that it is not specific to it.
_starts: weakref.WeakValueDictionary[int, Assignment] = weakref.WeakValueDictionary()
_tickets: weakref.WeakKeyDictionary[Assignment, int] = weakref.WeakKeyDictionary()
_counter = itertools.count(1)


def ticket_for(warm_start: Assignment | None) -> np.int32:
    """A number that stands for `warm_start` while it lives."""
    if warm_start is None:
        return np.int32(0)
    ticket = _tickets.setdefault(warm_start, next(_counter))
    _starts[ticket] = warm_start
    return np.int32(ticket)


def run(settings: Settings, problem: Problem) -> Assignment:
    """`assign`, which may raise."""
    options = settings._asdict()
    options.update(logit=problem.logit, reference_time=problem.reference_time)
    classes = dict(zip(options.pop("names"), problem.classes, strict=True))
    del options["by_class"]
    return assign(problem.network, classes, warm_start=_starts.get(int(problem.ticket)), **options)


def outcome(result: Assignment, by_class: bool) -> np.ndarray:
    """The flows in car units and the pairs' least costs, laid out as a `Change`."""
    classes = result._model.classes
    flows = np.zeros((len(classes), result.flow.size))
    turn_flow = result.turn_flow if by_class else np.zeros(result._model.graph.num_turns)
    if by_class:
        flows[:] = [member.pce * result.class_flow[name] for name, (_, member) in classes.items()]
    # The classes' flows add up to `flow` within a tolerance. The largest makes up the rest.
    flows[flows.argmax(axis=0), np.arange(result.flow.size)] += result.flow - flows.sum(axis=0)
    od_costs = [fleet.of_blocks("shortest")[member.pairs] for fleet, member in classes.values()]
    return np.concatenate([*flows, turn_flow, *od_costs])


def respond(settings: Settings, problem: Problem, change: np.ndarray, transposed: bool) -> Any:
    """The response of the `outcome` to a `Change`; zero if the solve failed."""
    try:
        sensitivity = _recent.get(_key(settings, problem))
    except KeyError:
        _, sensitivity, _ = solve(settings, problem, keep=True)
        if sensitivity is None and problem.ticket and int(problem.ticket) not in _starts:
            return np.full(change.size, np.nan)  # From its warm start, it may have succeeded.
    if sensitivity is None:
        return np.zeros(change.size)
    response = sensitivity(problem.split(change.astype(float)), transposed=transposed)
    return np.concatenate([part.ravel() for part in response])


def solve(settings: Settings, problem: Problem, keep: bool) -> tuple[np.ndarray, Any, str]:
    """The `outcome` or NaN; with `keep`, its sensitivity for `respond`; and any warning."""
    sensitivity, size = None, 0
    with collected() as messages:
        try:
            result = run(settings, problem)
        except ValueError as error:  # It would take a whole batch with it.
            messages.append(f"The equilibrium flows are NaN. {error}")
            vector = np.full(sum(problem.sizes()), np.nan)
        else:
            vector = outcome(result, settings.by_class)
            if keep and result.success:
                sensitivity, size = Sensitivity(result, settings.by_class), _size(result, settings)
    if keep:
        _recent.put(_key(settings, problem), sensitivity, size)
    return vector, sensitivity, " ".join(messages)


def _size(result: Assignment, settings: Settings) -> int:
    """Roughly the bytes that its sensitivity holds."""
    model = result._model
    size = sum(block.nbytes() for block in model.blocks()) + 32 * result.flow.nbytes
    for routes in result._routes if result._logit or settings.by_class else ():
        size += sum(5 * part.split.share.nbytes for part in routes.parts)
    return size + model.fleets[0].tariff.hierarchy.triangles.closing.nbytes


def _key(settings: Settings, problem: Problem) -> Any:
    leaves, structure = jax.tree.flatten(problem)
    return settings, structure, tuple(hashlib.sha256(leaf.tobytes()).digest() for leaf in leaves)


class _Recent:
    """The latest solutions, which wait here for their derivatives.

    Paths have no fixed shape, so they cannot pass through JAX. Solves are deterministic, so one
    that has been dropped is simply repeated.
    """

    def __init__(self) -> None:
        self._entries: OrderedDict[Any, tuple[Sensitivity | None, int]] = OrderedDict()
        self._lock = threading.Lock()

    def get(self, key: Any) -> Sensitivity | None:
        with self._lock:
            return self._entries[key][0]

    def put(self, key: Any, sensitivity: Sensitivity | None, size: int) -> None:
        with self._lock:
            self._entries.pop(key, None)
            total = size + sum(kept for _, kept in self._entries.values())
            while self._entries and (total > _KEPT_BYTES or len(self._entries) >= _MOST_KEPT):
                total -= self._entries.popitem(last=False)[1][1]
            self._entries[key] = sensitivity, size


_recent = _Recent()
