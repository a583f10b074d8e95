"""Curves and confusion matrices: as pictures for MLflow, and as rows for `dvc plots`."""

from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ictal.core.files import atomic_folder, write_json
from ictal.report import classification
from ictal.report.markdown import Results, caption

if TYPE_CHECKING:
    from matplotlib.figure import Figure

COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
"""Okabe and Ito's, which colour-blind readers can tell apart."""
AXES = {
    "false_positive_rate": "False positive rate by second",
    "sensitivity": "Sensitivity by second",
    "precision": "Precision by second",
    "false_alarms": "False alarms (SzCORE)",
    "fp_per_day": "False alarms a day (SzCORE)",
    "event_sensitivity": "Event sensitivity (SzCORE)",
    "event_precision": "Event precision (SzCORE)",
    "threshold": "Threshold",
    "score": "Mean score",
    "seizure_share": "Share of seconds in a seizure",
    "rank": "Patients, worst first",
    "auroc": "AUROC by second",
}


class Curve(NamedTuple):
    block: str
    x: str
    y: str

    def points(self, part: Mapping[str, Any]) -> list[tuple[float, float]]:
        """The curve's points. There are none where the data cannot bear one of its figures."""
        if self.block == "patients":
            aurocs = (row["auroc"] for row in part["patients"].values())
            return list(enumerate(sorted(auroc for auroc in aurocs if auroc is not None), start=1))
        columns = part["curves"][self.block]
        pairs = zip(columns.get(self.x, ()), columns.get(self.y, ()), strict=False)
        points = [pair for pair in pairs if None not in pair]
        if self.y == "event_sensitivity" and self.x != "threshold":
            # Alarms merge as the threshold falls, so their count turns back. Stop at its peak.
            peak = max(range(len(points)), key=lambda i: points[i][0], default=0)
            return points[peak:]
        return points


CURVES = {
    "roc": Curve("seconds", "false_positive_rate", "sensitivity"),
    "precision_recall": Curve("seconds", "sensitivity", "precision"),
    "false_alarms": Curve("events", "false_alarms", "event_sensitivity"),
    "false_alarms_a_day": Curve("events", "fp_per_day", "event_sensitivity"),
    "sensitivity_by_threshold": Curve("events", "threshold", "event_sensitivity"),
    "precision_by_threshold": Curve("events", "threshold", "event_precision"),
    "calibration": Curve("calibration", "score", "seizure_share"),
    "patients": Curve("patients", "rank", "auroc"),
}


def write_rows(results: Results, folder: Path) -> None:
    """Write each detector's cross-validated curves, for `dvc plots`."""
    with atomic_folder(folder) as draft:
        for title, curve in CURVES.items():
            rows = [
                {"experiment": f"{name}: {caption(one['cv'])}", "point": at, curve.x: x, curve.y: y}
                for name, one in results.items()
                if "curves" in one["cv"]
                for at, (x, y) in enumerate(curve.points(one["cv"]))
            ]
            write_json(draft / f"{title}.json", rows)


def _confusions(part: Mapping[str, Any]) -> tuple[list[str], dict[str, np.ndarray]]:
    if "classes" not in part:
        seconds = np.sum([row["seconds"] for row in part["patients"].values()], axis=0)
        return ["seizure", "background"], {"by second": seconds.reshape(2, 2)}
    kept, classes = classification.shown(part), part["classes"]
    return [classes["names"][at] for at in kept], {
        words: np.array(classes[unit]["confusion"])[np.ix_(kept, kept)]
        for unit, words in classification.UNITS.items()
    }


def confusion(part: Mapping[str, Any], title: str) -> "Figure":
    """Draw the confusion matrices. The shade is the share of the row."""
    from matplotlib.figure import Figure

    names, matrices = _confusions(part)
    side = 2.6 + 0.4 * len(names)
    figure = Figure((max(len(matrices) * side, 5), side + 0.3), layout="constrained")
    (plots,) = figure.subplots(1, len(matrices), squeeze=False)
    for axes, (words, counts) in zip(plots, matrices.items(), strict=True):
        shares = counts / np.maximum(counts.sum(axis=1, keepdims=True), 1)
        axes.imshow(shares, cmap="Blues", vmin=0, vmax=1)
        for (row, column), count in np.ndenumerate(counts):
            colour = "white" if shares[row, column] > 0.6 else "black"
            axes.text(column, row, str(count), ha="center", va="center", c=colour, size=8)
        axes.set_xticks(range(len(names)), names, rotation=35, ha="right")
        axes.set_yticks(range(len(names)), names)
        axes.set(title=words.capitalize(), xlabel="Taken for", ylabel="True class")
    figure.suptitle(f"{title}\n{caption(part)}", fontsize=9, parse_math=False)
    return figure


def draw(results: Mapping[str, Any], folder: Path) -> None:
    """Draw one experiment's curves or, if it is a classifier with a bundle, its confusion."""
    from matplotlib.figure import Figure

    parts = [part for part in (results["cv"], results["test"]) if part]
    folder.mkdir(parents=True, exist_ok=True)
    if "classes" in results["cv"]:
        for split, part in zip(("cv", "test"), parts if results["bundle"] else (), strict=False):
            confusion(part, results["experiment"]).savefig(folder / f"confusion_{split}.png")
        return
    for name, curve in CURVES.items():
        figure = Figure((6, 4.6))
        axes = figure.add_axes((0.11, 0.2, 0.86, 0.73))  # Finding a layout doubles the time.
        for part, colour in zip(parts, COLOURS, strict=False):
            if points := curve.points(part):
                axes.plot(*zip(*points, strict=True), ".-", ms=3, c=colour, label=caption(part))
        if axes.lines:
            axes.set(xlabel=AXES[curve.x], ylabel=AXES[curve.y], ylim=(-0.02, 1.02))
            axes.set_title(results["experiment"])
            axes.grid(alpha=0.3)
            figure.legend(loc="lower center", fontsize=7)
            figure.savefig(folder / f"{name}.png", dpi=110)
