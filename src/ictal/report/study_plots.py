"""A study's pictures: each table as points, and each cell's training curves."""

import math
from pathlib import Path

from matplotlib.figure import Figure

from ictal.core.files import atomic_folder
from ictal.report.plots import COLOURS
from ictal.report.study_layout import Grid, WriteUp
from ictal.report.summary import LABELS, caption

_ACROSS = 6


def draw_study(study: WriteUp, folder: Path) -> None:
    data = caption(study.winner["cv"])
    grids = [g for g in study.grids if any(entry.spread(g.metric) for entry in g.entries)]
    figures = {f"table-{grid.key}": _points(grid, data) for grid in grids}
    with atomic_folder(folder) as draft:
        for name, figure in (figures | {"training": _training(study, data)}).items():
            figure.savefig(draft / f"{name}.png", dpi=110)


def _points(grid: Grid, data: str) -> Figure:
    panels = {f"Ours: {data}": [entry.spread(grid.metric) for entry in grid.entries]}
    if any(entry.published for entry in grid.entries):
        panels["Published"] = [entry.published for entry in grid.entries]
    figure = Figure((10, 1.8 + 0.4 * len(grid.rows)), layout="constrained")
    (plots,) = figure.subplots(1, len(panels), sharex=True, sharey=True, squeeze=False)
    count, legend = len(grid.columns), {}
    for axes, (title, spreads) in zip(plots, panels.items(), strict=True):
        for at, spread in enumerate(spreads):
            row, column = divmod(at, count)
            if spread:
                legend[grid.columns[column]] = axes.errorbar(
                    spread[0],
                    row + 0.5 * (column - (count - 1) / 2) / count,
                    xerr=spread[1] if len(spread) > 1 else None,
                    fmt="os^vD"[column % 5],
                    color=COLOURS[column % len(COLOURS)],
                )
        axes.set_title(title.replace("), ", "),\n"), fontsize=9, parse_math=False)
        axes.set_xlabel(f"{LABELS[grid.metric]}, mean ± deviation")
        axes.grid(axis="x", alpha=0.3)
    plots[0].set_yticks(range(len(grid.rows)), [", ".join(levels) for levels in grid.rows])
    plots[0].set_ylim(len(grid.rows) - 0.5, -0.5)
    figure.legend(legend.values(), legend.keys(), loc="outside lower center", ncols=count)
    return figure


def _training(study: WriteUp, data: str) -> Figure:
    across = min(_ACROSS, len(study.histories))
    down = math.ceil(len(study.histories) / across)
    figure = Figure((max(7, 2.1 * across), 1 + 1.9 * down), layout="constrained")
    plots = list(figure.subplots(down, across, sharey=True, squeeze=False).flat)
    legend = {}
    for axes, (name, folds) in zip(plots, study.histories.items(), strict=False):
        for history in folds:
            loss = history["train_loss"]
            curves = {
                "Training loss, as a share of its first": [
                    value / (loss[0] or 1) for value in loss
                ],
                "Holdout AUROC": history.get("holdout_auroc", []),
            }
            for (label, curve), colour in zip(curves.items(), COLOURS, strict=False):
                (legend[label],) = axes.plot(range(1, len(curve) + 1), curve, c=colour, lw=1)
        words = name.split("_")
        title = "\n".join(", ".join(words[i : i + 2]) for i in range(0, len(words), 2))
        axes.set_title(title, fontsize=8)
        axes.set_ylim(0, 1.1)
        axes.tick_params(labelsize=7)
    for axes in plots[len(study.histories) :]:
        axes.remove()
    figure.suptitle(f"By epoch or tree, a line a fold. {data}", fontsize=9, parse_math=False)
    figure.legend(legend.values(), legend.keys(), loc="outside lower center", ncols=2)
    return figure
