import pickle

import equinox as eqx
import jax
import numpy as np
import pandas as pd
import pytest

from nmjax.traffic import Demand, Network
from tests.support.road_files import pairs_of

HUGE = 2**62 + 1


def triangle(ids=(5, HUGE, 7), **changes):
    a, b, c = ids
    values = {"capacity": [10, 20, 30], "free_flow_time": 2} | changes
    return Network([a, b, a], [b, c, c], **values)


def test_ids_are_kept_and_numbered_densely():
    network = triangle(no_through=[5], coordinates={7: (1, 2), 99: (0, 0)})
    assert network.node_ids.tolist() == [5, 7, HUGE]
    assert (network.tail.tolist(), network.head.tolist()) == ([0, 2, 0], [2, 1, 1])
    assert network.through.tolist() == [False, True, True]
    np.testing.assert_array_equal(network.coordinates, [[np.nan] * 2, [1, 2], [np.nan] * 2])
    assert network.free_flow_time.tolist() == [2, 2, 2]
    assert {leaf.dtype for leaf in jax.tree.leaves(network)} == {np.dtype("float64")}
    assert network.link_index(HUGE, 7) == 1
    assert repr(network) == "Network(3 nodes, 3 links)"


@pytest.mark.parametrize("x64", [False, True])
@pytest.mark.parametrize("ids", [(5, HUGE, 7), ("Mill", "Old Town", "007")])
def test_ids_survive_jit_grad_and_tree_at(x64, ids):
    network, demand = triangle(ids), Demand(ids[:2], ids[1:], [1, 2])

    def loss(network, demand):
        return (network.replace(toll=network.capacity**2).toll.sum()) * demand.trips.sum()

    with jax.enable_x64(x64):
        by_link, by_pair = jax.jit(jax.grad(loss, (0, 1)))(network, demand)
        doubled = eqx.tree_at(lambda n: n.capacity, jax.jit(lambda n: n)(network), 2.0)
    assert by_link.capacity.tolist() == [60, 120, 180]
    assert by_pair.trips.tolist() == [1400, 1400]
    assert by_link.from_node.tolist() == doubled.from_node.tolist() == [ids[0], ids[1], ids[0]]
    assert by_pair.destinations.tolist() == list(ids[1:])


def test_only_another_topology_compiles_again():
    traces = []
    count = jax.jit(lambda network: traces.append(1) or network.capacity.sum())
    count(triangle())
    count(triangle(capacity=1))
    count(pickle.loads(pickle.dumps(triangle())))
    assert len(traces) == 1
    count(triangle(no_through=[7]))
    count(triangle(("a", "b", "c")))
    count(triangle(("a", "b", "d")))
    assert len(traces) == 4


def test_a_network_can_be_built_from_traced_values():
    gradient = jax.grad(lambda c: triangle(capacity=[c, 1.0, 3 * c]).capacity.sum())(2.0)
    assert gradient == 4


def test_replace_checks_and_leaves_the_original_alone():
    capacity = np.array([10.0, 20, 30])
    network = triangle(capacity=capacity, no_through=[5], coordinates=np.eye(3, 2))
    capacity[0] = -1
    assert network.replace(capacity=5).capacity.tolist() == [5, 5, 5]
    reversed_ = network.replace(from_node=network.to_node, to_node=network.from_node)
    assert reversed_.tail.tolist() == network.head.tolist()
    assert reversed_.through.tolist() == [False, True, True]
    assert reversed_.coordinates.tolist() == np.eye(3, 2).tolist()
    assert network.capacity.tolist() == [10, 20, 30]
    with pytest.raises(ValueError, match="capacity -1"):
        network.replace(capacity=capacity)
    with pytest.raises(TypeError, match="capacty"):
        network.replace(capacty=1)
    with pytest.raises(ValueError, match="read-only"):
        network.tail[0] = 1


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"capacity": [1, 0, 1]}, f"index 1, the link from {HUGE} to 7 has capacity 0"),
        ({"free_flow_time": -np.inf}, r"free_flow_time -inf \(2 more"),
        ({"b": [0, 0, np.nan]}, "from 5 to 7 has b nan"),
        ({"power": -1}, "power -1"),
        ({"toll": -3, "toll_factor": 1}, "free-flow cost -1"),
        ({"distance_factor": -1}, "`distance_factor` is -1"),
        ({"length": [1, 2]}, r"`length` has shape \(2,\).*3 of them"),
        ({"capacity": "wide"}, "`capacity` must hold numbers"),
        ({"no_through": [8]}, "no node 8"),
        ({"coordinates": [[0, 0]]}, r"must be \(3, 2\)"),
    ],
)
def test_unusable_values_are_named(changes, message):
    with pytest.raises(ValueError, match=message):
        triangle(**changes)


def test_subsidies_and_constant_links_without_capacity_are_allowed():
    assert triangle(toll=-2, toll_factor=1, b=0, capacity=0).toll.tolist() == [-2] * 3


def test_tolls_that_would_not_count_are_pointed_out():
    with pytest.warns(UserWarning, match="`toll_factor` is 0"):
        triangle(toll=1)
    with pytest.warns(UserWarning, match="`toll_factor` is 0"):
        jax.grad(lambda toll: triangle().replace(toll=toll).toll.sum())(0.0)
    assert triangle(toll=1, toll_factor=0).toll_factor == 0


@pytest.mark.parametrize("bad", [1.5, np.nan, None, "", 2**64])
def test_an_id_is_an_integer_or_text(bad):
    with pytest.raises(ValueError, match=r"`origins\[1\]` is"):
        Demand([1, bad], [2, 3], 1)


def test_node_index_forgives_case_and_type_but_not_ambiguity():
    network = Network(["Old Town", "a", "12"], ["A", "Mill", "a"], capacity=1, free_flow_time=1)
    found = network.node_ids[network.node_index(["OLD  town", "a", "A", 12])]
    assert found.tolist() == ["Old Town", "a", "A", "12"]
    assert triangle().node_index(["007", 5.0]).tolist() == [1, 0]
    with pytest.raises(ValueError, match=r"no node 'Old Twon', 'X'\. Is .* meant to be 'Old Town'"):
        network.node_index(["Old Twon", "X", "X"])
    with pytest.raises(ValueError, match=r"no node 10, 11, .* and 80 more"):
        triangle().node_index(np.arange(10, 100))


@pytest.mark.parametrize("ids", [(-3, 0, -1), (1, 2, 3), (5, HUGE, 7)])
def test_node_index_of_close_and_of_scattered_integers(ids):
    network = triangle(ids)
    assert network.node_ids[network.node_index(ids)].tolist() == list(ids)
    with pytest.raises(ValueError, match=f"no node -2, 4, {2**63 - 1}, {-(2**63)}"):
        network.node_index([-2, 4, 2**63 - 1, -(2**63)])


def test_demand_from_arrays_and_matrices():
    expected = [("a", "b", 2), ("b", "a", 3)]
    assert pairs_of(Demand.from_matrix([[0, 2], [3, 0]], ["a", "b"])) == expected
    frame = pd.DataFrame([[2, 0], [0, 3]], index=["a", "b"], columns=["b", "a"])
    assert pairs_of(Demand.from_matrix(frame)) == expected
    assert Demand([], [], []).num_pairs == 0
    assert Demand([1], [2], 3).replace(trips=4).trips.tolist() == [4]
    with pytest.raises(ValueError, match="from 1 to 2 has trips -3"):
        Demand([1], [2], -3)
    with pytest.raises(ValueError, match="equally long"):
        Demand([1], [2, 3], 1)
    with pytest.raises(ValueError, match="Give `zones`"):
        Demand.from_matrix(np.eye(2))
