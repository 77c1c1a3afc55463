"""One small road network in every form that the readers take, and the values it must give."""

import os
from pathlib import Path

import numpy as np
import pytest

NET_TNTP = """\
<NUMBER OF ZONES> 2
<NUMBER OF NODES> 4
<FIRST THRU NODE> 3
<NUMBER OF LINKS> 4
<END OF METADATA>

~\tinit_node\tterm_node\tcapacity\tlength\tfree_flow_time\tb\tpower\tspeed\ttoll\tlink_type\t;
\t1\t3\t1800\t2.125\t6.5\t0.15\t4\t50\t0\t1\t;
\t3\t40\t12000.5\t1\t4\t0.5\t2.5\t50\t0\t1\t;
\t40\t2\t900\t0\t0\t0\t0\t50\t0\t1\t;
\t3\t2\t2400\t3\t7.25\t0.15\t4\t50\t0\t1\t;
"""
TRIPS_TNTP = """\
<NUMBER OF ZONES> 2
<TOTAL OD FLOW> 1820.5
<END OF METADATA>

Origin 1
    1 : 0.0;    2 : 1500.0;

Origin 3
    2 : 320.5;
"""
NET_CSV = """\
from,to,capacity,length,free_flow_time,b,power
1,3,1800,2.125,6.5,0.15,4
3,40,12000.5,1,4,0.5,2.5
40,2,900,0,0,0,0
3,2,2400,3,7.25,0.15,4
"""
TRIPS_CSV = "origin,destination,trips\n1,2,1500\n3,2,320.5\n"
MATRIX_CSV = ",1,2,3\n1,0,1500,0\n2,0,0,0\n3,0,320.5,0\n"
NODES_CSV = "node,x,y\n1,0,0\n2,2.5,0\n3,1,-0.5\n40,2,1\n"

LINKS = {
    "from_node": [1, 3, 40, 3],
    "to_node": [3, 40, 2, 2],
    "capacity": [1800, 12000.5, 900, 2400],
    "length": [2.125, 1, 0, 3],
    "free_flow_time": [6.5, 4, 0, 7.25],
    "b": [0.15, 0.5, 0, 0.15],
    "power": [4, 2.5, 0, 4],
    "toll": [0, 0, 0, 0],
}
PAIRS = [(1, 2, 1500), (3, 2, 320.5)]
POINTS = [[0, 0], [2.5, 0], [1, -0.5], [2, 1]]


def links_of(network):
    return {field: np.asarray(getattr(network, field)).tolist() for field in LINKS}


def pairs_of(demand):
    columns = (demand.origins, demand.destinations, demand.trips)
    return list(zip(*(column.tolist() for column in columns), strict=True))


def save(folder, content, name="input.csv"):
    path = folder / name
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return path


def published_file(name):
    """A file of the Transportation Networks for Research collection, or a skipped test."""
    path = Path(os.environ.get("NMJAX_TNTP_DIR", "")) / name
    if not path.is_file():
        pytest.skip(f"NMJAX_TNTP_DIR does not hold {name}")
    return path


def planners_file(name):
    """A sample of another program's files, from the folder `NMJAX_ROADS_DIR`; or a skipped test."""
    path = Path(os.environ.get("NMJAX_ROADS_DIR", "")) / name
    if "NMJAX_ROADS_DIR" not in os.environ or not path.exists():
        pytest.skip(f"NMJAX_ROADS_DIR does not hold {name}")
    return path


def save_all(folder, **tables):
    """Write each text to NAME.csv, and return the folder."""
    folder.mkdir(exist_ok=True)
    for name, text in tables.items():
        save(folder, text, f"{name}.csv")
    return folder
