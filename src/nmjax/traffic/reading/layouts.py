"""The kinds of table, with the names that people and programs give to each field."""

import re
from dataclasses import replace

from nmjax.traffic.reading.columns import Layout


def _ends(stems: str) -> str:
    """Each stem alone and with the endings that name a node."""
    endings = ("", "node", "nodeid", "nodeno", "id", "zone", "zoneid", "taz", "place")
    return " ".join(stem + ending for stem in stems.split() for ending in endings)


def _word(options: str) -> str:
    """A pattern for any of `options` as a whole word, where underscores part words too."""
    return f"(?<![a-z])({options})(?![a-z])"


def _by_direction(names: dict[str, tuple[str, ...]]) -> dict[str, tuple[str, ...]]:
    """Each field, and its `_ab` and `_ba` forms, as in `capacity_ab` or `AB_Capacity`."""
    sided = {
        f"{field}_{side}": tuple(
            " ".join(f"{name}{side} {side}{name}" for name in group.split()) for group in groups
        )
        for field, groups in names.items()
        for side in ("ab", "ba")
    }
    return names | sided


_FROM = (
    _ends("from init tail") + " anode nodea inode fnode nodefrom node1",
    _ends("source start origin") + " u i src",
)
_TO = (
    _ends("to term head") + " bnode nodeb jnode tnode nodeto node2",
    _ends("target end destination") + " v j dst dest",
)
_USES = ("alloweduses alloweduse allowedmodes modes", "uses")
_PERIOD = ("period timeperiod demandperiod timeofday tod timeday",)
_VEHICLES = (
    "car auto sov hov hov2 hov3 truck lorry lorries hgv lgv van bus buses motorcycle taxi freight"
)
_VEHICLE = f"({_VEHICLES.replace(' ', '|')})s?"

_LINK_VALUES = {
    "capacity": (
        "capacity totalcapacity linkcapacity roadcapacity hourlycapacity",
        "cap",
        "capacityperlane",
    ),
    "free_flow_time": (
        "freeflowtime freeflowtraveltime freetime fft fftt fftime ftime t0 vdffftt",
        "time traveltime drivingtime drivetime journeytime minutes freeflow duration",
    ),
    "b": ("b alpha bpralpha bprb vdfalpha α",),  # noqa: RUF001
    "power": ("power beta bprbeta bprpower vdfbeta exponent β",),
    "length": ("length linklength", "distance dist len km miles"),
    "toll": ("toll tolls linktoll vdftoll", "charge fee"),
    "lanes": ("lanes numlanes nlanes numberoflanes lanecount nolanes nooflanes",),
    "speed": ("freespeed freeflowspeed ffspeed ffs", "speed speedlimit maxspeed postedspeed"),
}
LINK_NUMBERS = tuple(_LINK_VALUES)
_PART_OF_DAY = _word("am|pm|md|nt|op|ip|peak|offpeak|midday|night|daily")
_ROAD_VALUE = "cap|lanes|time|fft|speed"
_LINK_SIGNS = (
    "toll|pre.?load|penalt|phf|restrict|prohib|allow|permit|reversible|closure|tsysset",
    "background|base.?(flow|volume)|fixed.?(cost|flow|volume)|cap.*(factor|reduc)",
    "^(cost|fee|charge|delay|mode|access|status|(is.?)?(closed|banned|active|open|enabled))$",
    f"{_PART_OF_DAY}.*({_ROAD_VALUE})|({_ROAD_VALUE}).*{_PART_OF_DAY}",
    f"^(no.?|is.?)?{_VEHICLE}([ _-]?(only|ban|banned|ok|route|access|lanes?))?$",
)
_LINKS = Layout(
    "network",
    required=("from_node", "to_node", "capacity", "free_flow_time"),
    ids=("from_node", "to_node"),
    names={
        "from_node": _FROM,
        "to_node": _TO,
        **_by_direction(_LINK_VALUES),
        "total_capacity": ("vdfcap vdfcapacity",),
        "peak_load_factor": ("vdfplf plf",),
        "two_way": ("twoway istwoway bidirectional bothways bothdirections",),
        "one_way": ("oneway isoneway",),
        "directed": ("directed",),
        "direction": ("direction dir",),
        "link_id": ("linkid", "id linkno edgeid"),
        "allowed_uses": _USES,
        "delay_function": ("delayfunction vdf vdftype vdfname vdffunction",),
        "restricted_turn_nodes": ("restrictedturnnodes",),
        "period": _PERIOD,
    },
    texts=(
        *("direction", "link_id", "allowed_uses", "delay_function"),
        *("restricted_turn_nodes", "period"),
    ),
    stand_ins={
        "capacity": ("capacity_ab", "capacity_ba", "total_capacity"),
        "free_flow_time": ("free_flow_time_ab", "free_flow_time_ba", "speed", "speed_ab"),
    },
    misspelt=("b", "power", "length", "toll", "two_way", "one_way", "allowed_uses"),
    watched=re.compile("|".join(_LINK_SIGNS)),
)
# Any other column of a table of trips could be more trips.
_ABOUT_A_PAIR = (
    r"o?id|fid|objectid|index|unnamed|code|name|label|notes?|comments?|type|purpose|"
    r"length|dist\w*|km|miles|time|minutes|cost|share|rate|accessibility|"
    r"geometry|wkt|x|y|lat|lon|lng|latitude|longitude"
)
_TRIPS = Layout(
    "demand",
    required=("origin", "destination", "trips"),
    ids=("origin", "destination"),
    names={
        "origin": (_ends("origin orig o"), _ends("from source start init") + " i src"),
        "destination": (_ends("destination dest d"), _ends("to target end term") + " j dst"),
        "trips": (
            "trips demand numberoftrips numtrips totaltrips tripcount oddemand odflow",
            "flow volume vehicles veh cars journeys count value total",
            " ".join(f"{word} {word}s" for word in _VEHICLES.split()),
        ),
        "period": _PERIOD,
        "vehicle_class": ("class vehicleclass vehicletype userclass agenttype modetype mode",),
    },
    texts=("period", "vehicle_class"),
    watched=re.compile(f"^(?!(no.?|#|number|row|year|date)$|.*{_word(_ABOUT_A_PAIR)})"),
)
TRIP_WORDS = re.compile(f"trips|demand|volume|flow|vehicles|peak|{_word(f'am|pm|{_VEHICLE}')}")
_NODES = Layout(
    "node",
    required=("node",),
    ids=("node",),
    names={
        "node": ("node nodeid nodeno", "id no n", "name place nodename"),
        "x": ("x xcoord xcoordinate", "lon lng long longitude easting east"),
        "y": ("y ycoord ycoordinate", "lat latitude northing north"),
        "through": ("through thru throughnode thrunode passthrough",),
        "zone": ("zoneid",),
        "centroid": ("iscentroid centroid",),
        "node_type": ("nodetype",),
    },
    texts=("zone", "centroid", "node_type"),
    misspelt=("x", "y", "through"),
    watched=re.compile("penalt|delay|^(zone|taz)([ _]?(id|no|number))?$"),
)

# What TNTP files have, and what tells one kind of table from another.
BASIC_LINKS = _LINKS.only([*_LINKS.required, "b", "power", "length", "toll", "two_way", "one_way"])
BASIC_TRIPS = _TRIPS.only(_TRIPS.required)
_BASIC_NODES = _NODES.only(["node", "x", "y", "through"])
LINKS = replace(_LINKS, mistakes=(BASIC_TRIPS, _BASIC_NODES))
TRIPS = replace(_TRIPS, mistakes=(_LINKS, _BASIC_NODES))
NODES = replace(_NODES, mistakes=(BASIC_LINKS, BASIC_TRIPS))

_TURN_VALUES = {
    "penalty": ("penalty turnpenalty", "delay time"),
    "banned": ("banned ban isbanned prohibited",),
    "turn_uses": _USES,
    "period": _PERIOD,
}
TURNS = Layout(
    "turn",
    required=("turn_from", "turn_via", "turn_to", "penalty"),
    ids=("turn_from", "turn_via", "turn_to"),
    names={
        "turn_from": (_ends("from") + " a anode i",),
        "turn_via": (_ends("via at") + " node nodeid b bnode j",),
        "turn_to": (_ends("to") + " c cnode k",),
        **_TURN_VALUES,
    },
    texts=("banned", "turn_uses", "period"),
    stand_ins={"penalty": ("banned",)},
    watched=re.compile("capacity|allow|permit|restrict|prohib|forbid|closed|toll|cost"),
)
MOVEMENTS = Layout(
    "turn",
    required=("junction", "in_link", "out_link"),
    ids=("junction", "in_link", "out_link"),
    names={
        "junction": ("nodeid node vianode",),
        "in_link": ("iblinkid inlink inlinkid fromlink fromlinkid",),
        "out_link": ("oblinkid outlink outlinkid tolink tolinkid",),
        **_TURN_VALUES,
    },
    texts=TURNS.texts,
    misspelt=("penalty",),
    watched=TURNS.watched,
)
COUNTS = Layout(
    "count",
    required=("from_node", "to_node", "count"),
    ids=("from_node", "to_node"),
    names={
        "from_node": _FROM,
        "to_node": _TO,
        "link_id": ("linkid", "link id"),
        "count": ("count counts obsvolume observed observedvolume", "volume flow refvolume"),
        "period": _PERIOD,
    },
    texts=("link_id", "period"),
    stand_ins={"from_node": ("link_id",), "to_node": ("link_id",)},
    watched=re.compile(f"upper.?bound|weight|class|{_word(_VEHICLE)}"),
)
CONFIG = Layout(
    "configuration",
    required=("long_length",),
    ids=(),
    names={"long_length": ("longlength",), "speed": ("speed",), "crs": ("crs",)},
    texts=("speed", "crs"),
    stand_ins={"long_length": ("speed", "crs")},
)
CLASSES = Layout(
    "class",
    required=("name",),
    ids=("name",),
    names={
        "name": ("modetype use",),
        "pce": ("pce",),
        "vot": ("vot",),
        "demand_file": ("demandfile",),
    },
    texts=("demand_file",),
    watched=re.compile("cost|factor"),
)
USE_GROUPS = Layout(
    "use group",
    required=("group", "uses"),
    ids=("group",),
    names={"group": ("usegroup",), "uses": ("uses",)},
)
