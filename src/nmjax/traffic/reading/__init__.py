"""Reading networks and demand from TNTP files, CSV tables and data frames."""

from nmjax.traffic.reading.errors import ReadError
from nmjax.traffic.reading.links import read_network
from nmjax.traffic.reading.trips import read_demand

__all__ = ["ReadError", "read_demand", "read_network"]
