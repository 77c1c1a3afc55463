"""Static traffic assignment on road networks. Needs the extra `traffic`."""

from importlib.util import find_spec

for _package in ("numba", "scipy", "tqdm"):
    if find_spec(_package) is None:
        raise ModuleNotFoundError(
            f'nmjax.traffic needs {_package}. In a clone of nmjax, run: pip install ".[traffic]"',
            name=_package,
        )

from nmjax.traffic.assignment import assign  # noqa: E402
from nmjax.traffic.differentiable import equilibrium_flow, link_cost  # noqa: E402
from nmjax.traffic.maps import plot_congestion  # noqa: E402
from nmjax.traffic.network import Demand, Network  # noqa: E402
from nmjax.traffic.reading import ReadError, read_demand, read_network  # noqa: E402
from nmjax.traffic.result import Assignment  # noqa: E402
from nmjax.traffic.synthetic import generate_city  # noqa: E402
from nmjax.traffic.writing import write_flows  # noqa: E402

__all__ = [
    "Assignment",
    "Demand",
    "Network",
    "ReadError",
    "assign",
    "equilibrium_flow",
    "generate_city",
    "link_cost",
    "plot_congestion",
    "read_demand",
    "read_network",
    "write_flows",
]
