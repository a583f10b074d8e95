"""Curves and confusion matrices: as PNG files for MLflow, and as rows for `dvc plots`."""

from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from ictal.core.files import atomic_folder, write_json
from ictal.report.base import AXIS_LABELS, COLOURS, CURVES, Curve, Point
from ictal.report.summary import renderer_for
from ictal.scoring.results import Metrics, RunResults, caption

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def write_rows(results: Mapping[str, RunResults], folder: Path) -> None:
    """Write a JSON file for each curve, with every experiment's cross-validated points."""
    with atomic_folder(folder) as draft:
        for title, curve in CURVES.items():
            rows = [
                {"experiment": f"{name}: {caption(one.cv)}", "point": at, curve.x: x, curve.y: y}
                for name, one in results.items()
                for at, (x, y) in enumerate(renderer_for(one.cv).points(one.cv, curve))
            ]
            write_json(draft / f"{title}.json", rows)


def draw(results: RunResults, folder: Path) -> None:
    """Save one run's plots as PNG files: a detector's curves, or a classifier's confusion matrices.

    A classifier that has no bundle, such as most cells of a study, gets none.
    """
    renderer, splits = renderer_for(results.cv), results.splits
    folder.mkdir(parents=True, exist_ok=True)
    for name, curve in CURVES.items():
        lines = [
            (caption(found), renderer.points(found, curve), renderer.mark(found, curve))
            for found in splits.values()
        ]
        if any(points for _, points, _ in lines):
            _curve(curve, lines, results.experiment).savefig(folder / f"{name}.png", dpi=110)
    if renderer.LOGS_CONFUSION and results.bundle:
        for split, found in splits.items():
            confusion(found, results.experiment).savefig(folder / f"confusion_{split}.png")


def new_figure(width: float, height: float, *, constrained: bool = True) -> "Figure":
    """Make an empty figure of this size in inches. Only this imports matplotlib, which is slow."""
    from matplotlib.figure import Figure

    return Figure((width, height), layout="constrained" if constrained else None)


def _curve(
    curve: Curve, lines: list[tuple[str, list[Point], Point | None]], title: str
) -> "Figure":
    figure = new_figure(6, 4.6, constrained=False)
    axes = figure.add_axes((0.11, 0.2, 0.86, 0.73))  # An automatic layout doubles the time.
    for (label, points, mark), colour in zip(lines, COLOURS, strict=False):
        if points:
            axes.plot(*zip(*points, strict=True), ".-", ms=3, c=colour, label=label)
        if points and mark:
            axes.plot(*mark, "o", ms=9, mec="black", c=colour, clip_on=False)
    axes.set(xlabel=AXIS_LABELS[curve.x], ylabel=AXIS_LABELS[curve.y], ylim=(-0.02, 1.02))
    marked = any(mark for _, _, mark in lines)
    axes.set_title(title + " (dot: the bundle's threshold)" * marked)
    axes.grid(alpha=0.3)
    figure.legend(loc="lower center", fontsize=7)
    return figure


def confusion(found: Metrics, title: str) -> "Figure":
    """Draw the confusion matrices. Each count is shaded by its fraction of the row."""
    names, matrices = renderer_for(found).confusion(found)
    side = 2.6 + 0.4 * len(names)
    figure = new_figure(max(len(matrices) * side, 5), side + 0.3)
    (plots,) = figure.subplots(1, len(matrices), squeeze=False)
    for axes, (unit, counts) in zip(plots, matrices.items(), strict=True):
        fractions = counts / np.maximum(counts.sum(axis=1, keepdims=True), 1)
        axes.imshow(fractions, cmap="Blues", vmin=0, vmax=1)
        for (row, column), count in np.ndenumerate(counts):
            colour = "white" if fractions[row, column] > 0.6 else "black"
            axes.text(column, row, str(count), ha="center", va="center", c=colour, size=8)
        axes.set_xticks(range(len(names)), names, rotation=35, ha="right")
        axes.set_yticks(range(len(names)), names)
        axes.set(title=unit.capitalize(), xlabel="Predicted class", ylabel="True class")
    figure.suptitle(f"{title}\n{caption(found)}", fontsize=9, parse_math=False)
    return figure
