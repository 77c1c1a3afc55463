import equinox as eqx
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from nmjax.traffic import generate_city


@given(st.integers(4, 24), st.integers(0, 2**32))
def test_every_trip_has_a_route_that_avoids_other_zones(size, seed):
    network, demand = generate_city(size, seed=seed)
    is_road = network.through[network.tail] & network.through[network.head]
    ends = (network.tail[is_road], network.head[is_road])
    graph = coo_array((np.ones(is_road.sum()), ends), shape=(network.num_nodes,) * 2)
    _, component = connected_components(graph, connection="strong")
    assert len(set(component[network.through])) == 1
    zones = set(np.flatnonzero(~network.through))
    assert zones == set(network.node_index(demand.origins))
    assert zones <= set(network.tail[network.through[network.head]])
    assert zones <= set(network.head[network.through[network.tail]])
    along = network.coordinates[network.head] - network.coordinates[network.tail]
    np.testing.assert_allclose(np.hypot(*along.T), network.length)


def test_the_seed_decides_the_city():
    assert eqx.tree_equal(generate_city(9, seed=1), generate_city(9, seed=1))
    assert not eqx.tree_equal(generate_city(9, seed=1), generate_city(9, seed=2))


@pytest.mark.parametrize("size", [3, 10**6, 8.5])
def test_sizes_out_of_range_are_refused(size):
    with pytest.raises(ValueError, match="from 4 to 200"):
        generate_city(size)
