"""Fitting a demand to traffic counts, by descent through the equilibrium."""

import numbers
from collections.abc import Mapping
from contextlib import nullcontext
from typing import Any, TypeVar

import numpy as np
from scipy.optimize import minimize

from nmjax.core.trees import is_traced
from nmjax.traffic.assignment import assign
from nmjax.traffic.complaints import collected, complain
from nmjax.traffic.demand import Demand, Traffic, VehicleClass, as_classes
from nmjax.traffic.ids import number_ends
from nmjax.traffic.leaves import refuse
from nmjax.traffic.network import Network
from nmjax.traffic.options import option
from nmjax.traffic.result import Assignment
from nmjax.traffic.sensitivity import Change, Sensitivity

Prior = TypeVar("Prior", bound=Traffic)

_LEAST_COUNT = 0.1  # As a share of the mean count: smaller ones are no more exact.
_LARGEST_LOG_FACTOR = 10.0
_MOST_ROUNDS = 100
_PROGRESS = 1e-4  # A step that lowers the misfit by a smaller share ends a run of L-BFGS,
_PROGRESS_OF_A_RUN = 1e-2  # and such a run ends the fit.


def estimate_demand(
    network: Network,
    prior: Prior,
    counts: Any,
    *,
    count_error: float = 0.02,
    prior_error: float = 0.5,
    gap: float = 1e-8,
    logit: float | None = None,
    reference_time: Any = None,
    max_steps: int = 200,
    skip_unroutable: bool = False,
    threads: int | None = None,
) -> Prior:
    r"""Find the demand near `prior` whose equilibrium best fits some link counts.

    Each pair's trips are the prior's times $\exp(s\,(z + z_i + z_j + z_{ij}) / 2)$, with one term
    for the class, the origin, the destination and the pair. L-BFGS minimises
    $\sum (v - c)^2 / \sigma^2 + \sum z^2$ over the counts $c$, with the derivative of
    `equilibrium_flow`, so that it foresees how trips reroute. The minimum is a local one, and
    pairs without trips stay so.

    Args:
        network: The roads.
        prior: The demand so far, as for `assign`. The estimate has its type and its pairs.
        counts: In car units: one for each link, with NaN where there is none. Or a dict from a
            link's position, or its `(from_node, to_node)`, to its count.
        count_error: The relative standard error $\sigma / c$ of a count of mean size. That of
            the others goes with the square root of their size.
        prior_error: $s$: the standard error of the logarithm of a pair's trips.
        gap: The relative gap of each assignment.
        logit: As for `assign`.
        reference_time: As for `assign`.
        max_steps: The most steps of the descent. If they run out, it warns.
        skip_unroutable: Leave the trips that have no route as they are.
        threads: How many threads to use; by default, one for each core.
    """
    classes = as_classes(network, prior)
    if is_traced((network, classes, counts)):
        raise TypeError("`estimate_demand` cannot be traced. Build on `equilibrium_flow` instead.")
    for name, value in ("count_error", count_error), ("prior_error", prior_error):
        if not (isinstance(value, numbers.Real) and 0 < float(value) < np.inf):
            raise ValueError(f"{option(name)} must be a number above 0, not {value!r}.")
    if not (isinstance(max_steps, numbers.Integral) and max_steps > 0):
        raise ValueError(f"{option('max_steps')} must be an integer from 1 up, not {max_steps!r}.")
    options: dict[str, Any] = {"gap": gap, "skip_unroutable": skip_unroutable, "threads": threads}
    options |= {"max_rounds": _MOST_ROUNDS, "logit": logit, "reference_time": reference_time}
    misfit = _Misfit(
        network, classes, _as_counts(network, counts), count_error, prior_error, options
    )
    if not _descend(misfit, max_steps):
        complain(f"The fit was still improving at step {max_steps}. Raise {option('max_steps')}.")
    estimate = misfit.classes_at(misfit.best)

    def like(given: Demand | VehicleClass, vehicles: VehicleClass) -> Any:
        return vehicles.demand if isinstance(given, Demand) else vehicles

    if isinstance(prior, Mapping):
        return {name: like(prior[name], vehicles) for name, vehicles in estimate.items()}  # type: ignore[return-value]
    return like(prior, *estimate.values())  # type: ignore[arg-type]


def _descend(misfit: "_Misfit", steps: int) -> bool:
    """Whether the descent came to rest. Kinks can stop L-BFGS early, so it starts afresh."""
    while steps > 0:
        before = misfit.least
        settings = {"maxiter": steps, "maxfun": 3 * steps, "maxcor": 30, "ftol": _PROGRESS}
        found = minimize(misfit, misfit.best, jac=True, method="L-BFGS-B", options=settings)
        if misfit.least >= (1 - _PROGRESS_OF_A_RUN) * before:
            return True
        steps -= max(found.nit, 1)
    return False


class _Misfit:
    """The objective and its gradient. Each assignment starts from that of the best point."""

    def __init__(
        self,
        network: Network,
        classes: dict[str, VehicleClass],
        counts: np.ndarray,
        count_error: float,
        prior_error: float,
        options: dict[str, Any],
    ) -> None:
        self._network, self._classes, self._options = network, classes, options
        self._links = np.flatnonzero(~np.isnan(counts))
        self._counts, self._spread = counts[self._links], prior_error / 2
        mean = self._counts.mean() or 1.0
        self._variance = count_error**2 * mean * np.maximum(self._counts, _LEAST_COUNT * mean)
        self._start: Assignment | None = None

        # For each pair, the positions of its four terms among the unknowns.
        terms, self.size = [], 0
        for vehicles in classes.values():
            demand = vehicles.demand
            zones, origin, destination = number_ends(demand.origins, demand.destinations)
            own = [0 * origin, 1 + origin, 1 + zones.size + destination]
            terms.append(self.size + np.stack([*own, 1 + 2 * zones.size + np.arange(origin.size)]))
            self.size += 1 + 2 * zones.size + origin.size
        self._terms = np.concatenate(terms, axis=1)
        self.best, self.least = np.zeros(self.size), np.inf

    def classes_at(self, z: np.ndarray) -> dict[str, VehicleClass]:
        factors, classes = np.exp(self._log_factors(z)), {}
        for name, vehicles in self._classes.items():
            own, factors = np.split(factors, [vehicles.demand.num_pairs])
            if self._start is not None:
                own[np.isinf(self._start.class_od_cost[name])] = 1
            trips = own * np.asarray(vehicles.demand.trips, float)
            classes[name] = vehicles.replace(demand=vehicles.demand.replace(trips=trips))
        return classes

    def _log_factors(self, z: np.ndarray) -> np.ndarray:
        logs = self._spread * z[self._terms].sum(axis=0)
        return logs.clip(-_LARGEST_LOG_FACTOR, _LARGEST_LOG_FACTOR)

    def __call__(self, z: np.ndarray) -> tuple[float, np.ndarray]:
        classes = self.classes_at(z)
        # A wild trial may jam the roads. It is simply not taken.
        with nullcontext() if self._start is None else collected():
            result = assign(self._network, classes, warm_start=self._start, **self._options)
        error = result.flow[self._links] - self._counts
        value = (np.sum(error**2 / self._variance) + z @ z) / 2
        if value < self.least and (result.success or self._start is None):
            self.best, self.least, self._start = z.copy(), value, result

        by_flow = np.zeros((len(classes), result.flow.size))
        by_flow[:, self._links] = error / self._variance
        change = Change(by_flow, np.zeros(len(self._network.turns)), np.zeros(result.od_cost.size))
        by_units = Sensitivity(result)(change, transposed=True).pairs
        if not np.isfinite(value + by_units.sum()):
            raise ValueError(f"The fit has no finite derivative here. {result.message}")
        units = np.concatenate([classes[key].pce * own for key, own in result.class_trips.items()])
        is_free = np.abs(self._log_factors(z)) < _LARGEST_LOG_FACTOR
        by_term = np.tile(self._spread * by_units * units * is_free, len(self._terms))
        return value, z + np.bincount(self._terms.ravel(), by_term, self.size)


def _as_counts(network: Network, counts: Any) -> np.ndarray:
    values = np.full(network.num_links, np.nan)
    if isinstance(counts, Mapping):
        for key, count in counts.items():
            link = network.link_index(*key) if isinstance(key, tuple) else key
            if not (isinstance(link, numbers.Integral) and 0 <= int(link) < network.num_links):
                raise ValueError(
                    f"A key of `counts` is a link's position, below {network.num_links:,}, or its "
                    f"(from_node, to_node); not {key!r}."
                )
            values[int(link)] = count
    elif np.shape(counts) == values.shape:
        values = np.ma.filled(np.ma.asarray(counts, float), np.nan)
    else:
        raise ValueError(
            f"`counts` has shape {np.shape(counts)}, but the network has {network.num_links:,} "
            "links. Give NaN for those that have no count."
        )
    cure = "It must be finite and not negative, or NaN for none."
    refuse(
        (values < 0) | np.isinf(values), network._topology.describe_link, "the count", values, cure
    )
    if np.isnan(values).all():
        raise ValueError("`counts` has no count.")
    return values
