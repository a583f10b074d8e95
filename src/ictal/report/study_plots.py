"""A study's plots: each table as points, lines or curves, and the cells' learning curves."""

import math
import textwrap
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from ictal.core.files import atomic_folder
from ictal.experiments.studies.write_up import Grid, WriteUp
from ictal.report.base import COLOURS, LABELS
from ictal.report.plots import confusion, new_figure
from ictal.report.summary import renderer_for
from ictal.scoring.results import BASELINES

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_ACROSS = 6
_MARKERS = "os^vD"
_LEVELS = (0.001, 0.05, 0.5, 0.95, 0.999)
_DASHES = ("-", "--", ":", "-.")


def draw_study(study: WriteUp, folder: Path) -> None:
    """Replace `folder` with the PNG files that the study's report links to."""
    figures = {f"table-{grid.key}": _table(grid) for grid in study.grids if grid.has_values}
    if study.learning_curves:
        figures["training"] = _training(study)
    if study.embeddings:
        figures["embeddings"] = _embeddings(study)
    if renderer_for(cv := study.winner.cv).study_shows_confusion(cv):
        figures["confusion"] = confusion(cv, study.winning_cell)
    with atomic_folder(folder) as draft:
        for name, figure in figures.items():
            figure.savefig(draft / f"{name}.png", dpi=110)


def _table(grid: Grid) -> "Figure":
    if grid.scorer:
        return _curves(grid)
    return _lines(grid) if grid.summarise else _points(grid)


def _curves(grid: Grid) -> "Figure":
    """Plot a scorer's metrics against the threshold, except those that are n/a in the table."""
    found = {name: entry.events for name, entry in grid.named_entries.items() if entry.events}
    first = next(iter(found.values()))
    false = "false_alarms" if first.metrics.fp_per_day is None else "fp_per_day"
    panels = {
        "Recall": ("threshold", "sensitivity"),
        "Recall against false alarms": (false, "sensitivity"),
    }
    if first.metrics.f1 is not None:
        panels["Precision"] = ("threshold", "precision")
    kinds = [kind for kind in first.by_onset if kind != "unknown"]
    panels |= {f"Recall of {kind} seizures": ("threshold", kind) for kind in kinds}
    across = min(len(panels), 3)
    down = math.ceil(len(panels) / across)
    figure = new_figure(max(7, 3.5 * across), 1 + 2.8 * down)
    plots = list(figure.subplots(down, across, squeeze=False).flat)
    names = {"threshold": "Threshold", "false_alarms": "FP", "fp_per_day": "FP per day"}
    for axes, (title, (x, y)) in zip(plots, panels.items(), strict=False):
        for name, own in found.items():
            column, row = divmod(list(grid.named_entries).index(name), len(grid.rows))
            style = {"c": COLOURS[row % len(COLOURS)], "ls": _DASHES[column % len(_DASHES)]}
            curves = own.curves.columns | own.curves.by_onset
            if x == false:  # Low thresholds merge alarms into a few endless ones.
                peak = int(np.argmax(np.array(curves[x], float)))
                curves = {key: curves[key][peak:] for key in (x, y)}
                dot = (getattr(own.metrics, key) for key in (x, y))
                axes.plot(*dot, _MARKERS[column % len(_MARKERS)], c=style["c"])
            axes.plot(np.array(curves[x], float), np.array(curves[y], float), label=name, **style)
        if x == false:
            axes.set_xscale("symlog", linthresh=1)
            axes.set_xlim(left=0)
        else:
            axes.set_xscale("logit")
            axes.set_xticks(_LEVELS, map(str, _LEVELS))
            axes.minorticks_off()
        axes.set(title=title, xlabel=names[x], ylim=(-0.02, 1.02))
        axes.grid(alpha=0.3)
    for axes in plots[len(panels) :]:
        axes.remove()
    about = "Lines: one threshold for all folds. Dots: each fold's own threshold, as in the table."
    figure.suptitle(f"{grid.caption}, by {grid.scorer}\n{about}", fontsize=9, parse_math=False)
    figure.legend(*plots[0].get_legend_handles_labels(), loc="outside lower center", ncols=3)
    return figure


def _lines(grid: Grid) -> "Figure":
    figure = new_figure(max(7, 3.4 * len(grid.summarise)), 3.9)
    (plots,) = figure.subplots(1, len(grid.summarise), sharey=True, squeeze=False)
    for axes, axis in zip(plots, grid.summarise, strict=True):
        levels = grid.levels(axis)
        for at, (series, means) in enumerate(grid.means(axis, grid.metric).items()):
            style = {"c": COLOURS[at % len(COLOURS)], "marker": _MARKERS[at % len(_MARKERS)]}
            axes.plot([means.get(level, math.nan) for level in levels], label=series, **style)
        axes.set_xticks(range(len(levels)), levels)
        axes.set_xlabel(axis)
        axes.grid(alpha=0.3)
    plots[0].set_ylabel(f"{LABELS[grid.metric]}, mean")
    figure.suptitle(grid.caption, fontsize=9, parse_math=False)
    figure.legend(*plots[0].get_legend_handles_labels(), loc="outside lower center", ncols=4)
    return figure


def _points(grid: Grid) -> "Figure":
    ours: list[Sequence[float] | None] = [entry.mean_and_sd(grid.metric) for entry in grid.entries]
    panels = {f"Ours: {grid.caption}": ours}
    if any(entry.published for entry in grid.entries):
        panels["Published"] = [entry.published for entry in grid.entries]
    figure = new_figure(10, 1.8 + 0.4 * len(grid.rows))
    (plots,) = figure.subplots(1, len(panels), sharex=True, sharey=True, squeeze=False)
    count = len(grid.columns)
    legend: dict[str, Artist] = {}
    for axes, (title, values) in zip(plots, panels.items(), strict=True):
        for at, value in enumerate(values):
            row, column = divmod(at, count)
            if value:
                legend[grid.columns[column]] = axes.errorbar(
                    value[0],
                    row + 0.5 * (column - (count - 1) / 2) / count,
                    xerr=value[1] if len(value) > 1 else None,
                    fmt=_MARKERS[column % len(_MARKERS)],
                    color=COLOURS[column % len(COLOURS)],
                )
        axes.set_title(title.replace("), ", "),\n"), fontsize=9, parse_math=False)
        axes.set_xlabel(f"{LABELS[grid.metric]}, mean ± SD")
        axes.grid(axis="x", alpha=0.3)
    keys = [f"{grid.metric}_{name}" for name in BASELINES]
    if baselines := [own[0] for e in grid.entries for key in keys if (own := e.mean_and_sd(key))]:
        legend["the highest baseline"] = plots[0].axvline(max(baselines), c="grey", ls="--")
    labels = [
        ", ".join(levels) + " (n/a)" * (not any(e.mean_and_sd(grid.metric) for e in row.values()))
        for levels, row in grid.rows.items()
    ]
    plots[0].set_yticks(range(len(grid.rows)), labels)
    plots[0].set_ylim(len(grid.rows) - 0.5, -0.5)
    figure.legend(legend.values(), legend.keys(), loc="outside lower center", ncols=len(legend))
    return figure


def _by_cell(study: WriteUp, cells: Collection[str], about: str) -> tuple["Figure", list["Axes"]]:
    """Make a figure with a small empty plot for each cell, titled with its name."""
    across = min(_ACROSS, len(cells))
    down = math.ceil(len(cells) / across)
    figure = new_figure(max(7, 2.1 * across), 1 + 1.9 * down)
    plots = list(figure.subplots(down, across, sharey=True, squeeze=False).flat)
    for axes, name in zip(plots, cells, strict=False):
        title = textwrap.fill(", ".join(name.split("_")), 28, break_on_hyphens=False)
        axes.set_title(title, fontsize=8)
        axes.tick_params(labelsize=7)
    for axes in plots[len(cells) :]:
        axes.remove()
    data = study.winner.cv.data.corpus
    figure.suptitle(f"{about} Data: {data}", fontsize=9, parse_math=False)
    return figure, plots[: len(cells)]


def _embeddings(study: WriteUp) -> "Figure":
    about = "One fold's validation windows, on two principal components."
    (figure, plots), legend = _by_cell(study, study.embeddings, about), {}
    for axes, found in zip(plots, study.embeddings.values(), strict=True):
        for signal, marker, placed in (("ECG", ".", found.ecg), ("EEG", "+", found.eeg)):
            for label, name in enumerate(("background", "seizure")):
                points = np.array(placed, float)[:, np.equal(found.labels, label)]
                colour = COLOURS[label + 2 * (signal == "EEG")]
                (legend[f"{signal}, {name}"],) = axes.plot(*points, marker, c=colour, ms=3, mew=0.6)
    figure.legend(
        legend.values(), legend.keys(), loc="outside lower center", ncols=4, markerscale=3
    )
    return figure


def _training(study: WriteUp) -> "Figure":
    about = "By epoch or tree, with a line for each fold."
    (figure, plots), legend = _by_cell(study, study.learning_curves, about), {}
    for axes, folds in zip(plots, study.learning_curves.values(), strict=True):
        for history in folds:
            loss = np.array(history["train_loss"], float)
            curves = {
                "Training loss, relative to the first": loss / (loss[0] or 1),
                "Validation AUROC": np.array(history.get("holdout_auroc", []), float),
            }
            for (label, curve), colour in zip(curves.items(), COLOURS, strict=False):
                if len(curve):
                    (legend[label],) = axes.plot(range(1, len(curve) + 1), curve, c=colour, lw=1)
        axes.set_ylim(0, 1.1)
    figure.legend(legend.values(), legend.keys(), loc="outside lower center", ncols=2)
    return figure
