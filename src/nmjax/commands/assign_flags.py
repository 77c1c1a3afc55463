"""The flags of `nmjax assign`, and their names in messages."""

import argparse
import shlex
from typing import Any

_EPILOG = (
    "Exit codes: 0 the gap was reached; 1 it was not, and the flows so far are written; 2 bad "
    "input or options; 3 an extra is not installed; 130 interrupted."
)
_CLASS_VALUES: dict[str, Any] = dict.fromkeys(
    ("pce", "toll_factor", "distance_factor", "elasticity"), float
) | {"use": str}
# The options whose flag is not simply their name.
_FLAGS = {
    "columns": "--column FIELD=NAME",
    "defaults": "--default FIELD=VALUE",
    "demand": "TRIPS after the project",
    "use": "--class NAME:use=USE",
    "uses": "--class NAME:use=USE",
}
_NEEDS = {
    **dict.fromkeys(("count_error", "prior_error", "max_steps"), ("counts",)),
    "congested_routes": ("logit",),
    "select_out": ("select_link",),
    "compare": ("base",),
    "elasticity": ("base", "base_cost"),
    "base_cost": ("elasticity",),
}


def as_flag(name: str, value: Any) -> str:
    """How a user of the command sets the option `name`, to `value` if that is given."""
    flag = name.replace("_", "-")
    if name in _FLAGS or value is None or isinstance(value, bool):
        return _FLAGS.get(name, f"--no-{flag}" if value is False else f"--{flag}")
    values = value if isinstance(value, list) else [value]
    return " ".join(f"--{flag} {shlex.quote(str(each))}" for each in values)


def add_assign_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the arguments of `nmjax assign`."""
    parser.epilog = _EPILOG
    parser.add_argument(
        "network",
        metavar="NET",
        help="the links, as TNTP, CSV or a sheet; or a GMNS or AequilibraE project, with its trips",
    )
    parser.add_argument(
        "demand",
        nargs="*",
        metavar="TRIPS",
        help="the trips, as TNTP, OMX, CSV or a sheet; several files are a vehicle class each, "
        "which NAME=FILE names",
    )
    switch, repeated = argparse.BooleanOptionalAction, {"action": "append", "default": []}

    add: Any = parser.add_argument_group("output").add_argument
    add("--out", **repeated, metavar="FILE", help="flows, as .csv, .tntp or .geojson")
    add(
        "--skims", **repeated, metavar="FILE", help="cost, time, distance and toll, as .omx or .csv"
    )
    add("--turn-flows", metavar="FILE", help="the flow of every movement, as .csv")
    add("--map", metavar="FILE", help="a map of congestion, as .png, .svg or .pdf; needs --nodes")
    add("--skipped", metavar="FILE", help="skip the trips with no route, and list them as .csv")
    add("--quiet", action="store_true", help="print only warnings and errors")

    add = parser.add_argument_group("model").add_argument
    add("--toll-factor", type=float, metavar="W", help="time per unit of toll")
    add("--distance-factor", type=float, metavar="W", help="time per unit of length")
    add("--delay-function", metavar="NAME", help="bpr, conical or akcelik, for all links")
    add("--b", type=float, help="the delay's first parameter, alpha, for all links")
    add("--power", type=float, help="its second, beta")
    add("--closed-zones", action=switch, help="no route passes through a zone")
    add("--turns", metavar="FILE", help="a table of turn penalties and bans, or of GMNS movements")
    add("--ban-unlisted-turns", action="store_true", help="at the junctions that the table lists")
    add("--ban-u-turns", action="store_true", help="unless the table lists them")
    add("--system-optimum", action="store_true", help="minimise the total cost of all trips")
    add("--skip-unroutable", action="store_true", help="skip and report trips with no route")
    add("--logit", type=float, metavar="THETA", help="logit route choice, with this dispersion")
    add(
        "--congested-routes", action="store_true", help="tell its routes by the equilibrium's times"
    )

    add = parser.add_argument_group("select link").add_argument
    add(
        "--select-link",
        **repeated,
        metavar="FROM,TO",
        help="or a link's id; repeat for a screenline",
    )
    add("--select-out", metavar="FILE", help="the trips that use those links, as .csv or .omx")

    add = parser.add_argument_group("scenarios").add_argument
    add("--base", metavar="NET", help="today's network, to which the same trips are assigned first")
    add("--compare", **repeated, metavar="FILE", help="the change from it, as .csv or as a map")
    add("--elasticity", type=float, metavar="E", help="of trips to their cost, such as -0.3")
    add(
        "--base-cost", type=float, metavar="COST", help="of every pair, in place of those on --base"
    )

    add = parser.add_argument_group("vehicle classes").add_argument
    add("--classes", action="store_true", help="each matrix or column of TRIPS is a class")
    add("--matrix", **repeated, metavar="NAME", help="a matrix or column to take; may be repeated")
    add(
        "--class",
        **repeated,
        dest="class_values",
        type=_class_values,
        metavar="NAME:KEY=VALUE,...",
        help=f"a class's {', '.join(_CLASS_VALUES)}, such as lorry:pce=2.5,toll_factor=0.3",
    )

    add = parser.add_argument_group("estimation").add_argument
    add("--counts", metavar="FILE", help="first fit the trips to this table of link counts")
    add("--count-error", type=float, metavar="SHARE", help="of a mean count (default: 0.02)")
    add("--prior-error", type=float, metavar="SHARE", help="of a pair's trips (default: 0.5)")
    add("--max-steps", type=int, metavar="N", help="of the fit (default: 200)")
    add("--demand-out", metavar="FILE", help="the trips that were made, as .omx or .csv")

    add = parser.add_argument_group("solver").add_argument
    add("--gap", type=float, default=1e-6, help="the relative gap to reach (default: 1e-6)")
    add("--time-limit", type=float, metavar="SECONDS", help="stop after this time")
    add("--max-rounds", type=int, metavar="N", help="stop after this many rounds")
    add("--threads", type=int, metavar="N", help="threads to use (default: one for each core)")

    add = parser.add_argument_group("input").add_argument
    add("--nodes", metavar="FILE", help="a table of node, and any of x, y, through and zone_id")
    add("--two-way", action=switch, help="each row of NET runs both ways")
    add("--capacity-per-lane", action=switch, help="multiply capacities by the lanes")
    add("--centroids", action=switch, help="the node that has a zone's id is its centroid")
    add("--period-hours", type=float, metavar="H", help="multiply hourly capacities by this")
    add("--time-unit", metavar="UNIT", help="s, min or h: that of the links' times")
    add("--length-unit", metavar="UNIT", help="m, km, ft, yd or mi, for times from speeds")
    add("--speed-unit", metavar="UNIT", help="km/h, mph, m/s or ft/s")
    add(
        "--default",
        **repeated,
        dest="defaults",
        type=_field_and_number,
        metavar="FIELD=VALUE",
        help="a value for the links' empty cells, such as speed=30; may be repeated",
    )
    add("--period", metavar="NAME", help="the period to take, where the files have several")
    add("--lookup", metavar="NAME", help="the OMX lookup that has the zones' ids")
    add(
        "--column",
        **repeated,
        type=_field_and_name,
        metavar="FIELD=NAME",
        help="your own name for a column, such as capacity=Kapazitaet; may be repeated",
    )
    add("--ignore", **repeated, metavar="COLUMN", help="a column to leave out; may be repeated")
    add(
        "--decimal",
        choices=(".", ","),
        metavar="MARK",
        help="'.' or ',': the decimal mark of numbers like 1,500, and of the CSV files written",
    )
    add("--encoding", metavar="NAME", help="the code page of files that are not Unicode")


def check_combination(arguments: argparse.Namespace) -> None:
    """Refuse a flag that would have no effect, or that contradicts another."""
    given = {
        name
        for name, value in vars(arguments).items()
        if value is not False and value not in (None, [])
    }
    given |= {key for _, values in arguments.class_values for key in values}
    for name, options in _NEEDS.items():
        if name in given and not given & set(options):
            flags = " or ".join(as_flag(option, None) for option in options)
            raise ValueError(f"{as_flag(name, None)} needs {flags}.")
    if {"counts", "system_optimum"} <= given:
        raise ValueError("Counts are fitted at the user equilibrium. Leave out --system-optimum.")


def _field_and_name(text: str) -> tuple[str, str]:
    field, _, name = text.partition("=")
    if not name:
        raise argparse.ArgumentTypeError(f"{text!r} is not FIELD=NAME, such as capacity=Cap")
    return field.strip(), name


def _field_and_number(text: str) -> tuple[str, float]:
    field, _, number = text.partition("=")
    try:
        return field.strip(), float(number)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not FIELD=VALUE, such as speed=30") from None


def _class_values(text: str) -> tuple[str, dict[str, Any]]:
    name, _, settings = text.rpartition(":")
    pairs = (setting.partition("=")[::2] for setting in settings.split(","))
    try:
        given = {key.strip().replace("-", "_"): value.strip() for key, value in pairs}
        values = {key: _CLASS_VALUES[key](value) for key, value in given.items()}
    except (KeyError, ValueError):
        values = {}
    if not (name and values):
        raise argparse.ArgumentTypeError(
            f"{text!r} is not NAME:KEY=VALUE,... with keys among {', '.join(_CLASS_VALUES)}"
        )
    return name, values
