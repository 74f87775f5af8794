"""A sweep as one picture: the first key runs along, and each mechanism and other key is a line."""

from collections import defaultdict
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from gridparley.sweep.design import Design
from gridparley.sweep.parameters import label
from gridparley.sweep.summary import CellSummary, is_number
from protocol.common.arrays import Floats

Lines = dict[str, list[CellSummary]]
_MARKERS = "osD^v<>"
_MOST_IN_LEGEND = 24


def sweep_figure(design: Design, summaries: list[CellSummary]) -> Figure:
    """A panel for each figure of the summary."""
    varied = [key for key, values in design.parameters.items() if len(values) > 1]
    lines: Lines = defaultdict(list)
    for each in summaries:
        others = [f"{key}={label(each.cell.values[key])}" for key in varied[1:]]
        lines[", ".join([each.cell.mechanism.name, *others]) if varied else ""].append(each)
    mechanisms = [each.cell.mechanism.name for each in summaries]
    along = design.parameters[varied[0]] if varied else mechanisms
    rows = len(summaries[0].intervals) // 2
    figure = Figure(figsize=(10, 1.5 + 3 * rows), layout="constrained")
    for axes, heading in zip(figure.subplots(rows, 2).flat, summaries[0].intervals, strict=True):
        _draw_lines(axes, along, lines, heading, len(design.seeds))
        axes.set(xlabel=varied[0] if varied else "mechanism", ylabel=heading)
    if varied:
        names = [name[:90] for name in lines][:_MOST_IN_LEGEND]
        columns = max(1, 100 // (8 + max(map(len, names))))
        handles: list[Any] = figure.axes[0].containers[: len(names)]
        figure.legend(handles, names, loc="outside lower center", ncols=columns, frameon=False)
    seeds = len(design.seeds)
    method = f"Means of {seeds} seeds, with 95% confidence intervals" if seeds > 1 else "One seed"
    figure.suptitle(f"{design.title[-100:]}\n{method}. Hollow: not every run converged.")
    return figure


def _draw_lines(axes: Axes, along: list[Any], lines: Lines, heading: str, seeds: int) -> None:
    places = _places(axes, along)
    order, style = np.argsort(places), "-" if all(map(is_number, along)) else "none"
    # Lines stand a little apart, so that their intervals do not hide each other.
    apart = np.ptp(axes.get_xlim()) / 20 / max(len(lines), 4)
    for number, cells in enumerate(lines.values()):
        at = places[order] + apart * (number - (len(lines) - 1) / 2)
        means, margins = np.array([cells[n].intervals[heading] for n in order]).T
        colour, marker = f"C{number % 10}", _MARKERS[number % len(_MARKERS)]
        axes.errorbar(at, means, margins, color=colour, marker=marker, linestyle=style, capsize=3)
        fills = [colour if cells[n].converged == seeds else "white" for n in order]
        axes.scatter(at, means, marker=marker, c=fills, edgecolors=colour, zorder=3)


def _places(axes: Axes, along: list[Any]) -> Floats:
    """Numbers lie to scale, unless they crowd at one end, as 1, 10 and 100 would."""
    places = np.arange(len(along), dtype=float)
    if all(map(is_number, along)):
        numbers = np.array(along, dtype=float)
        is_crowded = np.diff(np.sort(numbers)).min() < np.ptp(numbers) / (3 * len(along))
        places = np.argsort(np.argsort(numbers)).astype(float) if is_crowded else numbers
    every = -(-len(along) // 10)
    axes.set_xticks(places[::every], [label(value)[:16] for value in along[::every]])
    margin = (np.ptp(places) or 1.0) / 8
    axes.set_xlim(places.min() - margin, places.max() + margin)
    return places
