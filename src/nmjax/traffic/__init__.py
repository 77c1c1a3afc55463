"""Static traffic assignment on road networks. Needs the extra `traffic`."""

from importlib.util import find_spec

_NEEDED = "numba", "charset_normalizer", "h5py", "openpyxl", "pandas", "tqdm", "xopen", "yaml"
for _package in _NEEDED:
    if find_spec(_package) is None:
        raise ModuleNotFoundError(
            f'nmjax.traffic needs {_package}. In a clone of nmjax, run: pip install ".[traffic]"',
            name=_package,
        )

# ruff: noqa: E402
from nmjax.traffic.assignment import assign
from nmjax.traffic.comparison import compare
from nmjax.traffic.demand import Demand, VehicleClass
from nmjax.traffic.differentiable import equilibrium, equilibrium_flow, link_cost
from nmjax.traffic.estimation import estimate_demand
from nmjax.traffic.maps import plot_congestion, plot_difference
from nmjax.traffic.network import Network
from nmjax.traffic.reading.counts import read_counts
from nmjax.traffic.reading.errors import ReadError
from nmjax.traffic.reading.links import read_network
from nmjax.traffic.reading.project import read_project
from nmjax.traffic.reading.trips import read_classes, read_demand
from nmjax.traffic.result import Assignment
from nmjax.traffic.synthetic import generate_city
from nmjax.traffic.writing.flows import write_flows, write_turns
from nmjax.traffic.writing.matrices import write_demand, write_skims

__all__ = [
    "Assignment",
    "Demand",
    "Network",
    "ReadError",
    "VehicleClass",
    "assign",
    "compare",
    "equilibrium",
    "equilibrium_flow",
    "estimate_demand",
    "generate_city",
    "link_cost",
    "plot_congestion",
    "plot_difference",
    "read_classes",
    "read_counts",
    "read_demand",
    "read_network",
    "read_project",
    "write_demand",
    "write_flows",
    "write_skims",
    "write_turns",
]
