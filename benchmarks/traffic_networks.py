"""The public road networks of the traffic benchmarks, from the folder `NMJAX_TNTP_DIR`."""

import os
from pathlib import Path

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra

from nmjax.traffic import Demand, Network, read_demand, read_network

# The weights of toll and length that the collection states; the files do not carry them.
FACTORS = {
    "Chicago-Sketch": (0.02, 0.04),
    "Philadelphia": (0.055, 0.0),
    "chicago-regional": (0.1, 0.25),
}


def tntp_file(name: str, kind: str) -> Path:
    folder = Path(os.environ.get("NMJAX_TNTP_DIR", ""), name)
    for path in folder.glob(f"*_{kind}.tntp"):
        return path
    raise SystemExit(
        f"Found no {kind} file in {folder}. Set NMJAX_TNTP_DIR to a copy of "
        "github.com/bstabler/TransportationNetworks."
    )


def load_network(name: str) -> Network:
    return read_network(tntp_file(name, "net"), *FACTORS.get(name, (0.0, 0.0)))


def load(name: str) -> tuple[Network, Demand]:
    return load_network(name), read_demand(tntp_file(name, "trips"))


def gravity_demand(
    network: Network, pairs: int, trips: float, reach: float, seed: int = 0
) -> Demand:
    """Synthetic demand between the zones: the largest `pairs` entries of a noisy gravity model.

    Zone sizes are log-normal, and trips fall by a factor e with every `reach` minutes at free flow.
    """
    rng = np.random.default_rng(seed)
    zones = np.flatnonzero(~network.through)
    nodes = network.num_nodes
    head = np.where(network.through[network.head], network.head, network.head + nodes)
    graph = csr_array((network.free_flow_time + 1e-9, (network.tail, head)), (2 * nodes,) * 2)
    chunks = np.array_split(zones, 32)
    minutes = np.vstack([dijkstra(graph, indices=chunk)[:, zones + nodes] for chunk in chunks])
    size = rng.lognormal(0, 0.5, zones.size)
    weight = np.outer(size, size) * np.exp(-minutes / reach) * rng.lognormal(0, 1, minutes.shape)
    np.fill_diagonal(weight, 0)
    # Each origin sends trips in proportion to its size, however many neighbours it has.
    weight *= (size / np.maximum(weight.sum(axis=1), 1e-300))[:, None]
    kept = np.sort(np.argpartition(weight.ravel(), -pairs)[-pairs:])
    origins, destinations = network.node_ids[zones[np.array(np.divmod(kept, zones.size))]]
    shares = weight.ravel()[kept]
    return Demand(origins, destinations, shares * (trips / shares.sum()))
