"""Travel demand and vehicle classes, as pytrees whose leaves are the differentiable numbers."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from nmjax.core.binding import replaced
from nmjax.core.trees import is_traced
from nmjax.traffic.checks import FACTORS
from nmjax.traffic.engine.curve import Curve
from nmjax.traffic.ids import as_ends, as_ids
from nmjax.traffic.leaves import as_leaf, check_factor, refuse, with_leaves
from nmjax.traffic.network import Network
from nmjax.traffic.static import StaticArrays
from nmjax.traffic.uses import CAR


@dataclass(frozen=True, eq=False, repr=False)
class Pairs(StaticArrays):
    origins: np.ndarray
    destinations: np.ndarray

    def describe(self, pair: int) -> str:
        return f"the pair from {self.origins.item(pair)!r} to {self.destinations.item(pair)!r}"


@dataclass(frozen=True, eq=False, repr=False)
class _Access(StaticArrays):
    allowed: np.ndarray | None
    use: str | None


class Demand(eqx.Module):
    """Trips between pairs of zones or nodes.

    The leaves of this pytree are `trips`, and the `elasticity` and `base_cost` of an elastic one.

    Args:
        origins: The id of the zone, or else the node, where each pair's trips start.
        destinations: The id of that where they end.
        trips: The trips of each pair, or one number for all, in the unit of the capacities.
        toll_factor: These trips' own weight of tolls, as a TNTP trips file may state it. By
            default the network's. To differentiate it, give it to a `VehicleClass`.
        distance_factor: The same for length.
    """

    trips: np.ndarray
    elasticity: np.ndarray | None
    base_cost: np.ndarray | None
    _pairs: Pairs = eqx.field(static=True)
    toll_factor: float | None = eqx.field(static=True)
    distance_factor: float | None = eqx.field(static=True)

    def __init__(
        self,
        origins: Any,
        destinations: Any,
        trips: Any,
        *,
        toll_factor: float | None = None,
        distance_factor: float | None = None,
    ) -> None:
        self._pairs = Pairs(*as_ends(origins=origins, destinations=destinations))
        self.toll_factor = None if toll_factor is None else float(toll_factor)
        self.distance_factor = None if distance_factor is None else float(distance_factor)
        self.trips = as_leaf(trips, "trips", self._pairs.origins.shape)
        self.elasticity = self.base_cost = None
        check_demand(self)

    @classmethod
    def from_matrix(cls, matrix: Any, zones: Any = None) -> "Demand":
        """Return the pairs that have trips in a matrix with a row for each origin.

        Args:
            matrix: A square array, or a pandas data frame labelled with node ids.
            zones: The node id of each row and column; by default a data frame's labels.
        """
        trips = np.asarray(matrix, dtype=np.float64)
        if zones is not None:
            origins = destinations = as_ids(zones, "zones")
        elif hasattr(matrix, "index") and hasattr(matrix, "columns"):
            origins, destinations = as_ids(matrix.index, "index"), as_ids(matrix.columns, "columns")
        else:
            raise ValueError("Give `zones`: the node id of each row and column of the matrix.")
        if trips.shape != (origins.size, destinations.size):
            raise ValueError(f"`matrix` has shape {trips.shape} for {origins.size} zones.")
        rows, columns = np.nonzero(trips)
        return cls(origins[rows], destinations[columns], trips[rows, columns])

    @property
    def origins(self) -> np.ndarray:
        """The zone or node where each pair's trips start."""
        return self._pairs.origins

    @property
    def destinations(self) -> np.ndarray:
        """The zone or node where each pair's trips end."""
        return self._pairs.destinations

    @property
    def num_pairs(self) -> int:
        """The number of origin-destination pairs."""
        return self.origins.size

    def elastic(self, elasticity: ArrayLike, base_cost: ArrayLike) -> "Demand":
        """Return a copy whose pairs make `trips * (cost / base_cost) ** elasticity` trips.

        Args:
            elasticity: 0 or less: one number, or one for each pair.
            base_cost: The cost at which a pair makes its `trips`, likewise. Usually it is the
                `od_cost` of an assignment of today's network. A pair keeps its trips while its cost
                or this one is 0, as within a zone, or infinite.
        """
        given = {"elasticity": elasticity, "base_cost": base_cost}
        leaves = {name: as_leaf(value, name, self.origins.shape) for name, value in given.items()}
        demand = replaced(self, **leaves)
        check_demand(demand)
        return demand

    def trips_at(self, cost: ArrayLike) -> Any:
        """The trips of each pair at these costs, as a JAX function if anything is traced."""
        if self.elasticity is None:
            return self.trips
        xp = jnp if is_traced((self, cost)) else np
        return Curve.of(self.trips, self.elasticity, self.base_cost, xp).at(xp.asarray(cost), xp)

    def replace(self, **changes: Any) -> "Demand":
        """Return a checked copy with other values for any arguments of the constructor."""
        if set(changes) <= {"trips"}:
            demand = with_leaves(self, changes)
            check_demand(demand)
            return demand
        current = {name: getattr(self, name) for name in ("origins", "destinations", "trips")}
        current |= {name: getattr(self, name) for name in FACTORS}
        demand = Demand(**(current | changes))
        if self.elasticity is None or self.base_cost is None:
            return demand
        if demand._pairs != self._pairs:
            raise ValueError("The pairs of an elastic demand cannot change. Call `elastic` last.")
        return demand.elastic(self.elasticity, self.base_cost)

    def __repr__(self) -> str:
        total = f", {self.trips.sum():,.10g} trips" if isinstance(self.trips, np.ndarray) else ""
        kind = "" if self.elasticity is None else ", elastic"
        return f"Demand({self.num_pairs:,} pairs{total}{kind})"


class VehicleClass(eqx.Module):
    """Vehicles that take the same room and weigh tolls and distance alike.

    The trips, `pce` and the two factors are the leaves of this pytree.

    Args:
        demand: Their trips, in vehicles.
        pce: The car units that one vehicle adds to the flow of a link.
        toll_factor: Time per unit of toll. By default that of `demand`, or else the network's.
        distance_factor: Time per unit of length, with the same default.
        allowed: One bool for each link: `False` closes it to this class.
        use: What the network's `allowed_uses` call these vehicles; by default, the class's name.
    """

    demand: Demand
    pce: np.ndarray
    toll_factor: np.ndarray | None
    distance_factor: np.ndarray | None
    _access: _Access = eqx.field(static=True)

    def __init__(
        self,
        demand: Demand,
        *,
        pce: ArrayLike = 1.0,
        toll_factor: ArrayLike | None = None,
        distance_factor: ArrayLike | None = None,
        allowed: Any = None,
        use: str | None = None,
    ) -> None:
        if not isinstance(demand, Demand):
            raise TypeError(f"A vehicle class needs a Demand, not {type(demand).__name__}.")
        self.demand, self.pce = demand, as_leaf(pce, "pce", ())
        self.toll_factor, self.distance_factor = (
            None if value is None else as_leaf(value, name, ())
            for name, value in zip(FACTORS, (toll_factor, distance_factor), strict=True)
        )
        self._access = _Access(None if allowed is None else _as_flags(allowed), use)
        check_class(self)

    @property
    def allowed(self) -> np.ndarray | None:
        """For each link, whether the class may use it as far as its own `allowed` goes."""
        return self._access.allowed

    @property
    def use(self) -> str | None:
        """What the network's `allowed_uses` call these vehicles, if not by the class's name."""
        return self._access.use

    def replace(self, **changes: Any) -> "VehicleClass":
        """Return a checked copy with other values for any arguments of the constructor."""
        names = ("demand", "pce", *FACTORS, "allowed", "use")
        return VehicleClass(**({name: getattr(self, name) for name in names} | changes))


Traffic: TypeAlias = Demand | VehicleClass | Mapping[str, Demand | VehicleClass]


def as_classes(network: Any, demand: Any) -> dict[str, VehicleClass]:
    """Check the first two arguments of `assign`. A demand without a name is that of cars."""
    given = demand if isinstance(demand, Mapping) else {CAR: demand}
    for each in given.values() or [demand]:
        if not (isinstance(network, Network) and isinstance(each, Demand | VehicleClass)):
            raise TypeError(
                "Expected a Network and then a Demand, or a dict of vehicle classes, not "
                f"{type(network).__name__} and {type(each).__name__}. `read_network` and "
                "`read_demand` make them from files."
            )
    classes = {}
    for name, each in given.items():
        if not isinstance(name, str):
            raise TypeError(f"The name of a vehicle class is text, not {name!r}.")
        if isinstance(each, Demand):
            each = VehicleClass(each)
        check_class(each)
        check_demand(each.demand)
        if each.allowed is not None and each.allowed.size != network.num_links:
            raise ValueError(
                f"`allowed` of the class {name!r} has {each.allowed.size:,} values, but the "
                f"network has {network.num_links:,} links."
            )
        classes[name] = each
    return classes


def factors_of(network: Network, vehicles: VehicleClass) -> list[Any]:
    """A class's weights of toll and of length: its own, its demand's, or else the network's."""
    owners = vehicles, vehicles.demand, network
    options = ([getattr(owner, name) for owner in owners] for name in FACTORS)
    return [next(value for value in values if value is not None) for values in options]


def check_class(vehicles: VehicleClass) -> None:
    """Raise `ValueError` if its `pce` or a factor is unusable, unless that is traced."""
    pce = as_leaf(vehicles.pce, "pce", ())
    if not is_traced(pce) and not 0 < pce < np.inf:
        raise ValueError(f"`pce` is {pce}, but it must be finite and above 0.")
    _check_own_factors(vehicles)


def _check_own_factors(owner: Demand | VehicleClass) -> None:
    for name in FACTORS:
        if getattr(owner, name) is not None:
            check_factor(getattr(owner, name), name)


def _as_flags(allowed: Any) -> np.ndarray:
    flags = np.array(allowed)
    if flags.ndim != 1 or flags.dtype.kind not in "biuf" or not np.isin(flags, (0, 1)).all():
        raise ValueError("`allowed` must hold one bool for each link, not positions or names.")
    return flags.astype(bool)


def check_demand(demand: Demand) -> None:
    """Raise `ValueError` if some trips are negative or not finite, unless they are traced."""
    pair = demand._pairs.describe
    trips = as_leaf(demand.trips, "trips", demand.origins.shape)
    if not is_traced(trips):
        unusable = ~np.isfinite(trips) | (trips < 0)
        refuse(unusable, pair, "trips", trips, "Trips must be finite and not negative.")
    _check_own_factors(demand)
    if demand.elasticity is None or is_traced((trips, demand.elasticity, demand.base_cost)):
        return
    elasticity, cost = (np.full(trips.shape, v) for v in (demand.elasticity, demand.base_cost))
    cure = "It must be finite, and 0 or less: trips fall as their cost rises."
    refuse(~np.isfinite(elasticity) | (elasticity > 0), pair, "elasticity", elasticity, cure)
    responds = (demand.origins != demand.destinations) & (elasticity < 0)
    cure = "It must be above 0, unless the pair's trips cost nothing."
    refuse(~(cost >= 0) | (responds & (not cost.any())), pair, "base_cost", cost, cure)
