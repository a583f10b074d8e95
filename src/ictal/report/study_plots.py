"""A study's pictures: each table as points, lines or curves, and the cells' training curves."""

import math
import textwrap
from collections.abc import Collection
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from ictal.core.files import atomic_folder
from ictal.report.markdown import BASELINES, LABELS
from ictal.report.plots import COLOURS, confusion
from ictal.report.study_layout import Grid, WriteUp

_ACROSS = 6
_MARKERS = "os^vD"
_LEVELS = (0.001, 0.05, 0.5, 0.95, 0.999)
_DASHES = ("-", "--", ":", "-.")


def draw_study(study: WriteUp, folder: Path) -> None:
    figures = {
        f"table-{grid.key}": (_curves if grid.scorer else _lines if grid.summarise else _points)(
            grid
        )
        for grid in study.grids
        if grid.has_figures
    }
    if study.curves:
        figures["training"] = _training(study)
    if study.embeddings:
        figures["embeddings"] = _embeddings(study)
    if study.shows_confusion:
        figures["confusion"] = confusion(study.winner["cv"], study.winner["cell"]["name"])
    with atomic_folder(folder) as draft:
        for name, figure in figures.items():
            figure.savefig(draft / f"{name}.png", dpi=110)


def _curves(grid: Grid) -> Figure:
    """Figures at each threshold. What the data cannot bear is left out, as in the table."""
    found = {name: entry.scored for name, entry in grid.lines.items() if entry.scored}
    first = next(iter(found.values()))
    false = "false_alarms" if first.figures["fp_per_day"] is None else "fp_per_day"
    panels = {
        "Recall": ("threshold", "sensitivity"),
        "Recall against false alarms": (false, "sensitivity"),
    }
    if first.figures["f1"] is not None:
        panels["Precision"] = ("threshold", "precision")
    kinds = [kind for kind in first.by_onset if kind != "unknown"]
    panels |= {f"Recall of {kind} seizures": ("threshold", kind) for kind in kinds}
    across = min(len(panels), 3)
    down = math.ceil(len(panels) / across)
    figure = Figure((max(7, 3.5 * across), 1 + 2.8 * down), layout="constrained")
    plots = list(figure.subplots(down, across, squeeze=False).flat)
    names = {"threshold": "Threshold", "false_alarms": "FP", "fp_per_day": "FP a day"}
    for axes, (title, (x, y)) in zip(plots, panels.items(), strict=False):
        for name, own in found.items():
            column, row = divmod(list(grid.lines).index(name), len(grid.rows))
            style = {"c": COLOURS[row % len(COLOURS)], "ls": _DASHES[column % len(_DASHES)]}
            curves = {**own.curves, **own.curves["by_onset"]}
            if x == false:  # Low thresholds merge alarms into a few endless ones.
                peak = int(np.argmax(curves[x]))
                curves = {key: curves[key][peak:] for key in (x, y)}
                axes.plot(own.figures[x], own.figures[y], _MARKERS[column % 5], c=style["c"])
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
    said = "Along a line all folds share a threshold. A dot has each fold's own, as in the table."
    figure.suptitle(f"{grid.data}, by {grid.scorer}\n{said}", fontsize=9, parse_math=False)
    figure.legend(*plots[0].get_legend_handles_labels(), loc="outside lower center", ncols=3)
    return figure


def _lines(grid: Grid) -> Figure:
    figure = Figure((max(7, 3.4 * len(grid.summarise)), 3.9), layout="constrained")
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
    figure.suptitle(grid.data, fontsize=9, parse_math=False)
    figure.legend(*plots[0].get_legend_handles_labels(), loc="outside lower center", ncols=4)
    return figure


def _points(grid: Grid) -> Figure:
    panels = {f"Ours: {grid.data}": [entry.spread(grid.metric) for entry in grid.entries]}
    if any(entry.published for entry in grid.entries):
        panels["Published"] = [entry.published for entry in grid.entries]
    figure = Figure((10, 1.8 + 0.4 * len(grid.rows)), layout="constrained")
    (plots,) = figure.subplots(1, len(panels), sharex=True, sharey=True, squeeze=False)
    count = len(grid.columns)
    legend: dict[str, Any] = {}
    for axes, (title, spreads) in zip(plots, panels.items(), strict=True):
        for at, spread in enumerate(spreads):
            row, column = divmod(at, count)
            if spread:
                legend[grid.columns[column]] = axes.errorbar(
                    spread[0],
                    row + 0.5 * (column - (count - 1) / 2) / count,
                    xerr=spread[1] if len(spread) > 1 else None,
                    fmt=_MARKERS[column % len(_MARKERS)],
                    color=COLOURS[column % len(COLOURS)],
                )
        axes.set_title(title.replace("), ", "),\n"), fontsize=9, parse_math=False)
        axes.set_xlabel(f"{LABELS[grid.metric]}, mean ± deviation")
        axes.grid(axis="x", alpha=0.3)
    keys = [f"{grid.metric}_{name}" for name in BASELINES]
    if baselines := [own[0] for e in grid.entries for key in keys if (own := e.spread(key))]:
        legend["the highest baseline"] = plots[0].axvline(max(baselines), c="grey", ls="--")
    labels = [
        ", ".join(levels) + " (n/a)" * (not any(e.spread(grid.metric) for e in row.values()))
        for levels, row in grid.rows.items()
    ]
    plots[0].set_yticks(range(len(grid.rows)), labels)
    plots[0].set_ylim(len(grid.rows) - 0.5, -0.5)
    figure.legend(legend.values(), legend.keys(), loc="outside lower center", ncols=len(legend))
    return figure


def _by_cell(study: WriteUp, cells: Collection[str], about: str) -> tuple[Figure, list[Any]]:
    """A small plot for each cell, under its name."""
    across = min(_ACROSS, len(cells))
    down = math.ceil(len(cells) / across)
    figure = Figure((max(7, 2.1 * across), 1 + 1.9 * down), layout="constrained")
    plots = list(figure.subplots(down, across, sharey=True, squeeze=False).flat)
    for axes, name in zip(plots, cells, strict=False):
        title = textwrap.fill(", ".join(name.split("_")), 28, break_on_hyphens=False)
        axes.set_title(title, fontsize=8)
        axes.tick_params(labelsize=7)
    for axes in plots[len(cells) :]:
        axes.remove()
    data = study.winner["cv"]["data"]["corpus"]
    figure.suptitle(f"{about} {data}", fontsize=9, parse_math=False)
    return figure, plots[: len(cells)]


def _embeddings(study: WriteUp) -> Figure:
    about = "One fold's holdout, on the first two principal components."
    (figure, plots), legend = _by_cell(study, study.embeddings, about), {}
    for axes, found in zip(plots, study.embeddings.values(), strict=True):
        for signal, marker in (("ECG", "."), ("EEG", "+")):
            for label, name in enumerate(("background", "seizure")):
                points = np.array(found[signal])[:, np.equal(found["labels"], label)]
                style = {"c": COLOURS[label + 2 * (signal == "EEG")], "ms": 3, "mew": 0.6}
                (legend[f"{signal}, {name}"],) = axes.plot(*points, marker, **style)
    figure.legend(
        legend.values(), legend.keys(), loc="outside lower center", ncols=4, markerscale=3
    )
    return figure


def _training(study: WriteUp) -> Figure:
    (figure, plots), legend = _by_cell(study, study.curves, "By epoch or tree, a line a fold."), {}
    for axes, folds in zip(plots, study.curves.values(), strict=True):
        for history in folds:
            loss = history["train_loss"]
            curves = {
                "Training loss, as a share of its first": [
                    value / (loss[0] or 1) for value in loss
                ],
                "Holdout AUROC": history.get("holdout_auroc", []),
            }
            for (label, curve), colour in zip(curves.items(), COLOURS, strict=False):
                if curve:
                    (legend[label],) = axes.plot(range(1, len(curve) + 1), curve, c=colour, lw=1)
        axes.set_ylim(0, 1.1)
    figure.legend(legend.values(), legend.keys(), loc="outside lower center", ncols=2)
    return figure
