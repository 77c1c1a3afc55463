"""A made-up city, for demonstrations, tests and benchmarks that need no data files."""

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from nmjax.traffic.demand import Demand
from nmjax.traffic.network import Network

# Each class of road has a capacity in vehicles an hour and a speed in km/h.
_STREET, _AVENUE, _MOTORWAY = range(3)
_CAPACITY = np.array([600.0, 1800.0, 4000.0])
_SPEED = np.array([30.0, 50.0, 90.0])
_BLOCK_KM = 0.4
_AVENUE_EVERY = 4
_MISSING_STREETS = 0.12
# Vehicle-kilometres as the crow flies, over the capacity-kilometres of all roads.
_LOAD = 0.38
MAX_SIZE = 200


def generate_city(size: int = 33, *, seed: int = 0) -> tuple[Network, Demand]:
    """Make up the roads of a city and its morning peak.

    Streets and avenues lie on a warped grid, with a ring motorway and a river that only some of
    them cross. Trips follow a gravity model, from homes all over town to jobs near the centre.
    Zones have the ids from 1 up, and no route passes through them. Times are in minutes, lengths
    and coordinates in km, capacities and trips in vehicles an hour.

    Args:
        size: Junctions along each side, from 4 to 200. There are about `4 * size**2` links
            and `(size / 3)**2` zones, with trips between every two zones.
        seed: The same seed gives the same city.
    """
    if not isinstance(size, int | np.integer) or not 4 <= size <= MAX_SIZE:
        raise ValueError(f"`size` is {size!r}, but it must be an integer from 4 to {MAX_SIZE}.")
    rng = np.random.default_rng(seed)
    junctions = _place_junctions(size, rng)
    start, end, road_class = _lay_roads(size, rng)
    zones, entrances = _place_zones(junctions, np.union1d(start, end), size)

    count = len(zones)
    points = np.concatenate([zones, junctions])
    start = np.concatenate([start + count, np.repeat(np.arange(count), entrances.shape[1])])
    end = np.concatenate([end, entrances.ravel()]) + count
    is_road = np.arange(start.size) < road_class.size
    road_class = np.pad(road_class, (0, entrances.size), constant_values=_STREET)
    length = np.linalg.norm(points[start] - points[end], axis=1)
    capacity = np.where(is_road, _CAPACITY[road_class], 1e5)
    network = Network(
        np.concatenate([start, end]) + 1,
        np.concatenate([end, start]) + 1,
        capacity=np.tile(capacity, 2),
        free_flow_time=np.tile(60 * length / _SPEED[road_class], 2),
        b=np.tile(np.where(is_road, 0.15, 0.0), 2),
        length=np.tile(length, 2),
        no_through=np.arange(count) + 1,
        coordinates=points[np.union1d(start, end)],
    )
    trips = _gravity(zones, _LOAD * 2 * np.sum((capacity * length)[is_road]), rng)
    return network, Demand.from_matrix(trips, np.arange(count) + 1)


def _place_junctions(size: int, rng: np.random.Generator) -> np.ndarray:
    """A square grid, rounded towards a disc, bent and shaken."""
    v, u = np.mgrid[-1 : 1 : size * 1j, -1 : 1 : size * 1j].reshape(2, -1)
    phase = rng.uniform(0, 2 * np.pi, 2)
    x = u * np.sqrt(1 - 0.3 * v**2) + 0.05 * np.sin(3 * v + phase[0])
    y = v * np.sqrt(1 - 0.3 * u**2) + 0.08 * np.sin(3 * u + phase[1])
    return _BLOCK_KM * ((size - 1) / 2 * np.column_stack([x, y]) + rng.normal(0, 0.08, (x.size, 2)))


def _lay_roads(size: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The two ends and the class of each two-way road. All of them are connected."""
    grid = np.arange(size * size).reshape(size, size)
    start = np.concatenate([grid[:, :-1].ravel(), grid[:-1].ravel()])
    end = np.concatenate([grid[:, 1:].ravel(), grid[1:].ravel()])
    row, column = np.divmod(start, size)
    runs_north = end - start == size
    line, step = np.where(runs_north, column, row), np.where(runs_north, row, column)

    road_class = np.where(line % _AVENUE_EVERY == 0, _AVENUE, _STREET)
    near = size // 6 // _AVENUE_EVERY * _AVENUE_EVERY
    far = (size - 1 - near) // _AVENUE_EVERY * _AVENUE_EVERY
    road_class[np.isin(line, (near, far)) & (near <= step) & (step < far)] = _MOTORWAY

    crosses_river = runs_north & (row == int(0.42 * size))
    is_missing = crosses_river | (rng.random(start.size) < _MISSING_STREETS)
    kept = (road_class != _STREET) | ~is_missing
    graph = coo_array((np.ones(kept.sum()), (start[kept], end[kept])), shape=(grid.size,) * 2)
    _, component = connected_components(graph, directed=False)
    kept &= component[start] == component[0]  # Junction 0 is on the avenues, which all meet.
    return start[kept], end[kept], road_class[kept]


def _place_zones(
    junctions: np.ndarray, connected: np.ndarray, size: int
) -> tuple[np.ndarray, np.ndarray]:
    """The centres of evenly spread blocks, and the junctions nearest to each of them."""
    blocks = np.linspace(0, size - 2, max(size // 3, 2)).round().astype(int)
    corner = (size * blocks[:, None] + blocks).ravel()
    zones = junctions[corner[:, None] + [0, 1, size, size + 1]].mean(axis=1)
    _, nearest = KDTree(junctions[connected]).query(zones, k=3)
    return zones, connected[nearest]


def _gravity(zones: np.ndarray, vehicle_km: float, rng: np.random.Generator) -> np.ndarray:
    """A matrix of trips that fade with distance and cover `vehicle_km` in all."""
    radius = np.linalg.norm(zones, axis=1)
    homes = rng.lognormal(0, 0.4, len(zones))
    jobs = rng.lognormal(0, 0.4, len(zones)) * (1 + 2 * np.exp(-((3 * radius / radius.max()) ** 2)))
    distance = cdist(zones, zones)
    trips = np.outer(homes, jobs) * np.exp(-2.5 * distance / radius.max())
    np.fill_diagonal(trips, 0)
    return trips * (vehicle_km / np.sum(trips * distance))
