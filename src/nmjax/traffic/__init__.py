"""Static traffic assignment on road networks. Needs the extra `traffic`."""

from importlib.util import find_spec

for _package in ("numba", "scipy", "tqdm"):
    if find_spec(_package) is None:
        raise ModuleNotFoundError(
            f'nmjax.traffic needs {_package}. In a clone of nmjax, run: pip install ".[traffic]"',
            name=_package,
        )

from nmjax.traffic.assignment import assign  # noqa: E402
from nmjax.traffic.network import Demand, Network  # noqa: E402
from nmjax.traffic.reading import read_demand, read_network  # noqa: E402
from nmjax.traffic.result import Assignment  # noqa: E402

__all__ = ["Assignment", "Demand", "Network", "assign", "read_demand", "read_network"]
