"""Plots of profiles and of a solve's history. matplotlib is imported only to draw one."""

import importlib.util
import itertools
import os
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from nmjax.core.files import atomic_path
from nmjax.core.solution import Solution
from nmjax.report.profiles import performance_profiles

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

FilePath = str | os.PathLike[str]

# Okabe and Ito's colours. With four dashes to seven colours, 28 curves all differ.
_COLOURS = "#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000"
_DASHES = "-", "--", "-.", ":"
_PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}


def plot_profiles(
    costs: Mapping[str, ArrayLike],
    path: FilePath | None = None,
    *,
    ax: "Axes | None" = None,
    title: str | None = None,
    largest: float | None = None,
) -> "Axes":
    """Draw performance profiles: higher is better. Needs the extra `plot`.

    Args:
        costs: For each solver, its cost on each problem: infinite or NaN for a failure.
            `Comparison.costs` gives them in this form.
        path: Where to save the plot, such as a `.png`, `.svg` or `.pdf` file.
        ax: The axes to draw on; by default those of a new figure.
        title: Plain text for the top of the plot.
        largest: The factor at the right edge; by default just past the largest that occurs.
    """
    profiles = performance_profiles(costs)
    ratios = np.concatenate([profile.ratios for profile in profiles.values()])
    ratios = ratios[np.isfinite(ratios)]
    if largest is None:
        largest = max(2.0, 1.2 * ratios.max(initial=1))
    if not 1 < largest < np.inf:
        raise ValueError(f"`largest` must be a finite factor above 1, not {largest!r}.")
    ax = ax or _new_figure(path, (6.4, 4.4)).add_subplot()
    factors = np.unique([1, *ratios[ratios < largest], largest])
    styles = zip(itertools.cycle(_COLOURS), itertools.cycle(_DASHES))
    lines = [
        ax.step(factors, profile.within(factors), where="post", color=colour, linestyle=dash)[0]
        for profile, (colour, dash) in zip(profiles.values(), styles, strict=False)
    ]
    # The names go in afterwards, since a legend drops those that start with an underscore.
    legend = ax.legend(lines, ["name"] * len(lines), loc="lower right", fontsize="small")
    for text, name in zip(legend.get_texts(), profiles, strict=True):
        text.set(text=str(name), **_PLAIN)
    ax.set_xscale("log", base=2)
    ax.xaxis.set_major_formatter("{x:g}")
    ax.set(xlim=(1, largest), ylim=(0, 1.02))
    ax.set(xlabel="factor of the least cost", ylabel="fraction of problems solved within it")
    ax.grid(alpha=0.3)
    if title:
        ax.set_title(title, **_PLAIN)
    _save(ax.get_figure(), path)
    return ax


def plot_history(
    solution: Solution, path: FilePath | None = None, *, title: str | None = None
) -> "Figure":
    """Draw the merit with the slack that each step was allowed, and below it the residual.

    Needs the extra `plot`.

    Args:
        solution: The result of one `solve(..., history=True)`.
        path: Where to save the plot, such as a `.png`, `.svg` or `.pdf` file.
        title: Plain text for the top of the plot.
    """
    if not isinstance(solution, Solution) or solution.history is None:
        raise ValueError("There is no history to plot. Pass the result of solve(history=True).")
    if np.ndim(solution.steps):
        raise ValueError(
            f"This is a batch of shape {np.shape(solution.steps)}. Pick one solution with "
            "jax.tree.map(lambda leaf: leaf[index], solution)."
        )
    residual, merit, slack, _, stage = (
        np.asarray(column, float)[: int(solution.steps) + 1] for column in solution.history
    )
    steps = np.arange(merit.size)
    # Each stage has a merit of its own, so a step is compared with one of the same stage only.
    before = np.where(np.diff(stage) == 0, merit[:-1], np.nan)
    # A merit that is not a norm shows its course only as a height above its lowest value.
    lowest = np.min(merit, where=np.isfinite(merit), initial=np.inf)
    floor = lowest if lowest < 0 or 0 < 1e-3 * merit[0] < lowest else 0.0

    figure = _new_figure(path, (6.4, 5.6))
    top, bottom = figure.subplots(2, sharex=True, height_ratios=(3, 2))
    top.plot(steps, _positive(merit - floor), color=_COLOURS[0], label="merit")
    ceiling = _positive(before - floor + slack[1:])
    top.step(steps[1:], ceiling, where="mid", color=_COLOURS[4], label="last merit + slack")
    uphill = steps[1:][merit[1:] > before]
    top.plot(uphill, merit[uphill] - floor, ".", color=_COLOURS[1], label="step uphill")
    top.set_ylabel("merit above its lowest" if floor else "merit")
    top.legend(fontsize="small")
    bottom.plot(steps, _positive(residual), color=_COLOURS[0])
    bottom.set(xlabel="step", ylabel="residual")
    bottom.locator_params(axis="x", integer=True)
    for ax, values in (top, merit - floor), (bottom, residual):
        if np.isfinite(_positive(values)).any():
            ax.set_yscale("log")
        for handover in np.flatnonzero(np.diff(stage)):
            ax.axvline(handover + 0.5, color="grey", linestyle=":")
        ax.grid(alpha=0.3)
    if title:
        top.set_title(title, **_PLAIN)
    _save(figure, path)
    return figure


def _positive(values: np.ndarray) -> np.ndarray:
    return np.where(values > 0, values, np.nan)


def _new_figure(path: FilePath | None, size: tuple[float, float]) -> "Figure":
    """One that `pyplot.show` knows of, unless it is meant for a file."""
    if importlib.util.find_spec("matplotlib") is None:
        raise ModuleNotFoundError(
            'Plots need matplotlib. In a clone of nmjax, run: pip install ".[plot]"',
            name="matplotlib",
        )
    if path is None:
        from matplotlib import pyplot

        return pyplot.figure(figsize=size, layout="constrained")
    from matplotlib.figure import Figure

    return Figure(figsize=size, layout="constrained")


def _save(figure: Any, path: FilePath | None) -> None:
    if path is None:
        return
    formats = figure.canvas.get_supported_filetypes()
    if os.path.splitext(path)[1][1:].lower() not in formats:
        raise ValueError(f"Cannot write {path}: a plot's name ends in .{', .'.join(formats)}.")
    with atomic_path(path) as scratch:
        figure.figure.savefig(scratch, dpi=150)
