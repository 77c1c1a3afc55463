"""Reading networks, demand and counts.

Each format is a module that yields a `Table`, or a `Project` of them. `links`, `trips` and their
helpers give the tables their meaning, whichever format they came from.
"""

from nmjax.traffic.reading.counts import read_counts
from nmjax.traffic.reading.errors import ReadError
from nmjax.traffic.reading.links import read_network
from nmjax.traffic.reading.project import read_project
from nmjax.traffic.reading.trips import read_classes, read_demand

__all__ = [
    "ReadError",
    "read_classes",
    "read_counts",
    "read_demand",
    "read_network",
    "read_project",
]
