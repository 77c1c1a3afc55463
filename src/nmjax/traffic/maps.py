"""Maps of congestion and of change. matplotlib is imported only when one is drawn."""

import importlib.util
import os
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from nmjax.traffic.checks import link_values
from nmjax.traffic.comparison import comparison
from nmjax.traffic.ids import find, listing, number_ends
from nmjax.traffic.network import Network, congestion
from nmjax.traffic.options import option
from nmjax.traffic.result import Assignment
from nmjax.traffic.writing.files import replacing

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_FORMATS = (".png", ".svg", ".pdf", ".jpg", ".jpeg")
# Ever darker, so that the order survives in grey and for colour-blind readers.
_COLOURS = ("#c9d3d9", "#a9c8a0", "#f0b83c", "#e8702a", "#c4202c", "#5a0f3c")
_RATIO_STEPS = (0, 0.25, 0.5, 0.75, 1, 1.25)
_CHANGE_COLOURS = ("#0a5aa0", "#b9c0c5", "#c4202c")  # Less, the same, more.
_MOST_LABELS = 60
_MOST_ARROWS = 120


class _Links(NamedTuple):
    tail: np.ndarray
    head: np.ndarray
    width: np.ndarray  # In trips.
    value: np.ndarray  # For the colour.


class _Scale(NamedTuple):
    colours: Any
    norm: Any
    label: str
    extend: Any


def plot_congestion(
    network: Network,
    flow: Any,
    path: str | os.PathLike[str] | None = None,
    *,
    ax: "Axes | None" = None,
    title: str | None = None,
) -> "Axes":
    """Draw each link, coloured by flow over capacity and as wide as its flow.

    The two directions of a road lie side by side, each on its right. Needs the extra `plot`.

    Args:
        network: A network with coordinates. Longitudes and latitudes are drawn to scale.
        flow: The flow of each link, such as `assign(...).flow`.
        path: Where to save the map: a `.png`, `.svg`, `.pdf` or `.jpg` file.
        ax: The axes to draw on; by default those of a new figure.
        title: Plain text for the top of the map.
    """
    points = check_drawable(network, path)
    from matplotlib.colors import BoundaryNorm, ListedColormap

    flow = link_values(network, flow, "flow")
    colours = ListedColormap(_COLOURS[:-1]).with_extremes(over=_COLOURS[-1])
    scale = _Scale(colours, BoundaryNorm(_RATIO_STEPS, colours.N), "flow / capacity", "max")
    links = _Links(network.tail, network.head, flow, congestion(network, flow))
    return _draw(network.node_ids, points, links, scale, path, ax, title)


def plot_difference(
    before: Assignment,
    after: Assignment,
    path: str | os.PathLike[str] | None = None,
    *,
    ax: "Axes | None" = None,
    title: str | None = None,
) -> "Axes":
    """Draw each link of `compare` as wide as its change in flow: red for more, and blue for less.

    The other arguments are those of `plot_congestion`.
    """
    table = comparison(before, after)
    node_ids, tail, head = number_ends(table["from_node"], table["to_node"])
    points = np.full((node_ids.size, 2), np.nan)
    networks = [each.network for each in (before, after) if each.network.coordinates is not None]
    for network in networks or [after.network]:
        own, node = check_drawable(network, path), find(node_ids, network.node_ids)
        is_placed = np.isfinite(own).all(axis=1) & (node >= 0)
        points[node[is_placed]] = own[is_placed]
    from matplotlib.colors import LinearSegmentedColormap, Normalize

    change = table["flow_change"]
    largest = np.abs(change).max() or 1
    colours = LinearSegmentedColormap.from_list("change", _CHANGE_COLOURS)
    scale = _Scale(colours, Normalize(-largest, largest), "change in flow", "neither")
    links = _Links(tail, head, np.abs(change), change)
    return _draw(node_ids, points, links, scale, path, ax, title)


def _draw(
    node_ids: np.ndarray,
    points: np.ndarray,
    links: _Links,
    scale: _Scale,
    path: str | os.PathLike[str] | None,
    ax: "Axes | None",
    title: str | None,
) -> "Axes":
    ax = ax or _new_axes(on_screen=path is None)
    is_placed = np.isfinite(points).all(axis=1)
    if not is_placed.all():
        unplaced = listing(node_ids[~is_placed].tolist())
        warnings.warn(f"The map leaves out nodes with no coordinates: {unplaced}.", stacklevel=3)
    stretch = _latitude_stretch(points[is_placed])
    _draw_links(ax, links, scale, points, is_placed[links.tail] & is_placed[links.head], stretch)
    if is_placed.sum() <= _MOST_LABELS:
        _label_nodes(ax, node_ids[is_placed], points[is_placed])
    ax.set_aspect(stretch, adjustable="datalim")
    ax.autoscale_view()
    ax.set_axis_off()
    if title:
        ax.set_title(title, parse_math=False, usetex=False)
    if path is not None:
        with replacing(path) as scratch:
            ax.get_figure().savefig(scratch, dpi=150)  # type: ignore[union-attr]
    return ax


def check_drawable(network: Network, path: str | os.PathLike[str] | None) -> np.ndarray:
    """Return the coordinates, or raise whatever would stop a map, before any work is done."""
    if importlib.util.find_spec("matplotlib") is None:
        raise ModuleNotFoundError(
            'Maps need matplotlib. In a clone of nmjax, run: pip install ".[plot]"',
            name="matplotlib",
        )
    if path is not None and Path(path).suffix.lower() not in _FORMATS:
        raise ValueError(f"Cannot write {path}: a map's name ends in {', '.join(_FORMATS)}.")
    if network.coordinates is None or not np.isfinite(network.coordinates).all(axis=1).any():
        raise ValueError(
            "A map needs coordinates. Give a table of node, x and y with "
            f"{option('nodes')} when the network is read."
        )
    return network.coordinates


def _new_axes(on_screen: bool) -> "Axes":
    # A figure that is only saved stays out of pyplot, which would want a display and keep it open.
    if on_screen:
        from matplotlib.pyplot import figure as make_figure
    else:
        from matplotlib.figure import Figure as make_figure  # type: ignore[assignment]
    return make_figure(figsize=(9, 8), layout="constrained").add_subplot()


def _latitude_stretch(points: np.ndarray) -> float:
    """How much longer a unit of y is than one of x: more than 1 if they look like degrees."""
    is_degrees = np.all(np.abs(points) <= (180, 80)) and np.all(np.ptp(points, axis=0) < 10)
    return float(1 / np.cos(np.radians(points[:, 1].mean()))) if is_degrees else 1.0


def _draw_links(
    ax: "Axes", every: _Links, legend: _Scale, points: np.ndarray, drawn: np.ndarray, stretch: float
) -> None:
    from matplotlib.collections import LineCollection

    tail, head, flow, value = every
    links = np.flatnonzero(drawn)[
        np.argsort(np.abs(value[drawn]), kind="stable")
    ]  # The worst on top.
    widest = np.clip(200 / np.sqrt(flow.size), 1.5, 8)
    widths = widest * (0.1 + 0.9 * flow[links] / (flow.max() or 1))

    scale = np.array([1, stretch])
    segments = scale * np.stack([points[tail[links]], points[head[links]]], axis=1)
    along = segments[:, 1] - segments[:, 0]
    right = along[:, ::-1] * (1, -1) / np.maximum(np.hypot(*along.T), 1e-300)[:, None]
    extent = np.max(np.nanmax(scale * points, axis=0) - np.nanmin(scale * points, axis=0))
    units_per_point = extent / (0.9 * 72 * min(ax.bbox.size) / ax.figure.dpi)
    segments += (right * (0.55 * widths * units_per_point)[:, None])[:, None]

    style = {"cmap": legend.colours, "norm": legend.norm, "linewidths": widths, "capstyle": "round"}
    lines = LineCollection(list(segments / scale), array=value[links], **style)
    ax.add_collection(lines)
    if links.size <= _MOST_ARROWS:
        _draw_arrows(ax, segments / scale)
    most = f"{flow.max():,.0f}" if flow.max() >= 100 else f"{flow.max():.3g}"
    label = f"{legend.label} (the widest line carries {most})"
    ax.figure.colorbar(lines, ax=ax, extend=legend.extend, shrink=0.6, label=label)


def _draw_arrows(ax: "Axes", segments: np.ndarray) -> None:
    arrow = {"arrowstyle": "-|>", "facecolor": "white", "linewidth": 0.5, "mutation_scale": 13}
    for start, end in segments:
        behind, tip = (start + share * (end - start) for share in (0.6, 0.6001))
        ax.annotate("", tip, behind, arrowprops=arrow | {"shrinkA": 0, "shrinkB": 0})


def _label_nodes(ax: "Axes", ids: np.ndarray, points: np.ndarray) -> None:
    ax.margins(0.1)
    box = {"boxstyle": "round", "facecolor": "white", "edgecolor": "#555555", "linewidth": 0.6}
    for node_id, (x, y) in zip(ids.tolist(), points.tolist(), strict=True):
        ax.text(
            x, y, str(node_id), ha="center", va="center", bbox=box, parse_math=False, usetex=False
        )
