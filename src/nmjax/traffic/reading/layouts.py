"""The kinds of table, with the names that people and programs give to each field."""

import re

from nmjax.traffic.reading.columns import Layout


def _ends(stems: str) -> str:
    """Each stem alone and with the endings that name a node."""
    endings = ("", "node", "nodeid", "nodeno", "id", "zone", "zoneid", "taz", "place")
    return " ".join(stem + ending for stem in stems.split() for ending in endings)


def _word(options: str) -> str:
    """A pattern for any of `options` as a whole word, where underscores part words too."""
    return f"(?<![a-z])({options})(?![a-z])"


_ENDS = {
    "from_node": f"{_ends('from init tail')} anode nodea inode fnode nodefrom node1 | "
    f"{_ends('source start origin')} u i src",
    "to_node": f"{_ends('to term head')} bnode nodeb jnode tnode nodeto node2 | "
    f"{_ends('target end destination')} v j dst dest",
}
_USES = "alloweduses alloweduse allowedmodes modes | uses"
_PERIOD = "period timeperiod demandperiod timeofday tod timeday"
_VEHICLES = "car auto sov hov hov2 hov3 truck lorry lorries hgv lgv van bus buses motorcycle taxi"
_VEHICLES += " freight"
_VEHICLE = f"({_VEHICLES.replace(' ', '|')})s?"
# Columns that only name or place a row.
_LABELS = r"^(no.?|#|number|row|year|date)$|" + _word(
    "o?id|fid|objectid|index|unnamed|code|name|label|notes?|comments?|type|"
    "geometry|wkt|x|y|lat|lon|lng|latitude|longitude"
)

_LINK_VALUES = {
    "capacity": "capacity totalcapacity linkcapacity roadcapacity hourlycapacity | cap | "
    "capacityperlane",
    "free_flow_time": "freeflowtime freeflowtraveltime freetime fft fftt fftime ftime t0 vdffftt | "
    "time traveltime drivingtime drivetime journeytime minutes freeflow duration",
    "b": "b alpha bpralpha bprb vdfalpha α",  # noqa: RUF001
    "power": "power beta bprbeta bprpower vdfbeta exponent β",
    "tau": "tau",
    "length": "length linklength | distance dist len km miles",
    "toll": "toll tolls linktoll vdftoll fixedcost | charge fee",
    "lanes": "lanes numlanes nlanes numberoflanes lanecount nolanes nooflanes",
    "speed": "freespeed freeflowspeed ffspeed ffs | speed speedlimit maxspeed postedspeed",
}
LINK_NUMBERS = tuple(_LINK_VALUES)
_LINKS = Layout(
    "network",
    "from_node to_node capacity|capacity_ab|capacity_ba|total_capacity "
    "free_flow_time|free_flow_time_ab|free_flow_time_ba|speed|speed_ab",
    tuple(_ENDS),
    {
        **_ENDS,
        **_LINK_VALUES,
        # As in `capacity_ab` or `AB_Capacity`.
        **{
            f"{field}_{side}": re.sub(r"\w+", rf"\g<0>{side} {side}\g<0>", names)
            for field, names in _LINK_VALUES.items()
            for side in ("ab", "ba")
        },
        "total_capacity": "vdfcap vdfcapacity",
        "peak_load_factor": "vdfplf plf",
        "two_way": "twoway istwoway bidirectional bothways bothdirections",
        "one_way": "oneway isoneway",
        "directed": "directed",
        "direction": "direction dir",
        "link_id": "linkid | id linkno edgeid",
        "allowed_uses": _USES,
        "delay_function": "delayfunction vdf vdftype vdfname vdffunction",
        "restricted_turn_nodes": "restrictedturnnodes",
        "period": _PERIOD,
    },
    texts="direction link_id allowed_uses delay_function restricted_turn_nodes period",
    watched="toll|restrict|prohib|al+ow|permit|reversible|closure|tsysset|"
    f"^(mode|access|status|(is.?)?(closed|banned|active|open|enabled))$|"
    f"^(no.?|is.?)?{_VEHICLE}([ _-]?(only|ban|banned|ok|route|access|lanes?))?$",
    # The rest are those that GMNS, osm2gmns, GMNS_Plus and DTALite define as descriptions.
    harmless=f"{_LABELS}|^(dir_flag|grade|row_width|from_biway|is_link|(ref|obs)_.*|"
    "vdf_length_mi|vdf_free_speed_mph)$",
)
_TRIPS = Layout(
    "demand",
    "origin destination trips",
    ("origin", "destination"),
    {
        "origin": f"{_ends('origin orig o')} | {_ends('from source start init')} i src",
        "destination": f"{_ends('destination dest d')} | {_ends('to target end term')} j dst",
        "trips": "trips demand numberoftrips numtrips totaltrips tripcount oddemand odflow | "
        "flow volume vehicles veh cars journeys count value total | "
        + re.sub(r"\w+", r"\g<0> \g<0>s", _VEHICLES),
        "period": _PERIOD,
        "vehicle_class": "class vehicleclass vehicletype userclass agenttype modetype mode",
    },
    texts="period vehicle_class",
    harmless=f"{_LABELS}|"
    + _word(r"purpose|length|dist\w*|km|miles|time|minutes|cost|share|rate|accessibility"),
)
TRIP_WORDS = re.compile(f"trips|demand|volume|flow|vehicles|peak|{_word(f'am|pm|{_VEHICLE}')}")
_NODES = Layout(
    "node",
    "node",
    ("node",),
    {
        "node": "node nodeid nodeno | id no n | name place nodename",
        "x": "x xcoord xcoordinate | lon lng long longitude easting east",
        "y": "y ycoord ycoordinate | lat latitude northing north",
        "through": "through thru throughnode thrunode passthrough",
        "zone": "zoneid",
        "centroid": "iscentroid centroid",
        "node_type": "nodetype",
    },
    texts="zone centroid node_type",
    watched="penalt|delay|^thr|^(zone|taz)([ _]?(id|no|number))?$",
)

# What TNTP files have, and what tells one kind of table from another.
BASIC_LINKS = _LINKS.only(
    "from_node to_node capacity free_flow_time b power length toll two_way one_way"
)
BASIC_TRIPS, _BASIC_NODES = _TRIPS.only(_TRIPS.required), _NODES.only("node x y through")
LINKS = _LINKS._replace(mistakes=(BASIC_TRIPS, _BASIC_NODES))
TRIPS = _TRIPS._replace(mistakes=(_LINKS, _BASIC_NODES))
NODES = _NODES._replace(mistakes=(BASIC_LINKS, BASIC_TRIPS))


def _turns(ends: dict[str, str], required: str) -> Layout:
    names = {"penalty": "penalty turnpenalty | delay time", "turn_uses": _USES, "period": _PERIOD}
    names["banned"] = "banned ban isbanned prohibited"
    watched = "capacity|allow|permit|restrict|prohib|forbid|closed|toll|cost|^pen"
    required = " ".join([*ends, required])
    return Layout("turn", required, tuple(ends), ends | names, "banned turn_uses period", watched)


TURNS = _turns(
    {
        "turn_from": f"{_ends('from')} a anode i",
        "turn_via": f"{_ends('via at')} node nodeid b bnode j",
        "turn_to": f"{_ends('to')} c cnode k",
    },
    "penalty|banned",
)
MOVEMENTS = _turns(
    {
        "junction": "nodeid node vianode",
        "in_link": "iblinkid inlink inlinkid fromlink fromlinkid",
        "out_link": "oblinkid outlink outlinkid tolink tolinkid",
    },
    "",
)
_COUNT = "count counts obsvolume observed observedvolume | volume flow refvolume"
COUNTS = Layout(
    "count",
    "from_node|link_id to_node|link_id count",
    tuple(_ENDS),
    {**_ENDS, "link_id": "linkid | link id", "count": _COUNT, "period": _PERIOD},
    texts="link_id period",
    watched=f"upper.?bound|weight|class|{_word(_VEHICLE)}",
)
_CONFIG = {"long_length": "longlength", "speed": "speed", "crs": "crs"}
CONFIG = Layout("configuration", "|".join(_CONFIG), (), _CONFIG, texts="speed crs")
_HOURS = {"start": "demandperiodstarting", "end": "demandperiodending"}
HOURS = Layout("settings", "start end", (), _HOURS)
_CLASSES = {"name": "modetype use", "pce": "pce", "vot": "vot", "demand_file": "demandfile"}
CLASSES = Layout("class", "name", ("name",), _CLASSES, "demand_file", watched="cost|factor")
USE_GROUPS = Layout("use group", "group uses", ("group",), {"group": "usegroup", "uses": "uses"})
NETWORK_LAYOUTS = LINKS, NODES, TURNS, MOVEMENTS
