"""How reports show a seizure-type classifier's metrics."""

from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from ictal.dataset.records import Record
from ictal.report.base import (
    LABELS,
    ConfusionMatrices,
    Mistake,
    Mistakes,
    Renderer,
    with_interval,
    worst_of,
)
from ictal.report.markdown import bullets, table, text, value_range
from ictal.report.pages import plots
from ictal.report.pages.layout import Block, Collapsible
from ictal.scoring.metrics import CLASS_METRICS
from ictal.scoring.results import (
    BASELINES,
    ClassCounts,
    ClassificationMetrics,
    Confusion,
    caption,
    format_metric,
)

if TYPE_CHECKING:
    import pandas as pd

Classifiers = Mapping[str, ClassificationMetrics]

_CORRECT = "Seizures classified correctly"


class ClassificationRenderer(Renderer[ClassificationMetrics]):
    """Shows F1 scores beside their baselines, with confusion matrices by seizure and by window."""

    LOGS_CONFUSION = True

    def about(self, found: ClassificationMetrics) -> str:
        data = found.data
        return text(
            f"Data: {caption(found)}. {data.patients} patients, {data.seizures} seizures, "
            f"{data.seizure_s:.0f} s. Metrics are pooled over patients, with 95% intervals in "
            "brackets. A seizure gets the class with the highest mean probability over its "
            "windows. The majority baseline always predicts the commonest class in the scored "
            "data. The chance baseline guesses each class as often as it occurs there."
        )

    def overview(self, models: Classifiers) -> str:
        rows = []
        for key in CLASS_METRICS:
            rows.append([LABELS[key], *(with_interval(found, key) for found in models.values())])
            for baseline in BASELINES:
                values = (found.metrics[f"{key}_{baseline}"] for found in models.values())
                rows.append([f"… {baseline}", *map(format_metric, values)])
        return table(["", *models], rows)

    def details(self, models: Classifiers) -> list[str]:
        return [
            block
            for name, found in models.items()
            for block in (f"### {text(name)}", *_by_class(found))
        ]

    def purpose(self, found: ClassificationMetrics, targets: Sequence[str]) -> str:
        return f"classifies a seizure as one of {', '.join(found.classes.names)}"

    def confusion(self, found: ClassificationMetrics) -> ConfusionMatrices:
        kept = _occurring(found)
        counts = {
            unit: np.array(own.confusion)[np.ix_([*kept], [*kept])]
            for unit, own in _units(found).items()
        }
        return ConfusionMatrices(list(kept.values()), counts)

    def secondary_metrics(self, found: ClassificationMetrics) -> dict[str, str]:
        return {LABELS["macro_f1"]: with_interval(found, "macro_f1")}

    def mistakes(self, predictions: "pd.DataFrame", records: Mapping[str, Record]) -> Mistakes:
        wrong = [
            Mistake(
                records[row["recording"]],
                row["onset"],
                row["onset"] + row["duration"],
                row[f"p_{row['predicted']}"],
                f"{row['label']}, predicted as {row['predicted']}",
                np.empty((0, 2)),
            )
            for row in predictions.query("label != predicted").to_dict("records")
        ]
        wrong.sort(key=lambda one: -(one.score or 0))
        return Mistakes(worst_of("Misclassified seizures", wrong, "most confident"))

    def costs(self, models: Classifiers, mistakes: Mapping[str, Mistakes]) -> Iterator[Block]:
        yield "A classifier raises no alarms. Its cost is in the classes that it confuses."
        yield from self.details(models)

    def failures(self, models: Classifiers) -> Iterator[Block]:
        def tile(counts: ClassCounts) -> plots.Tile:
            correct, seizures, _ = map(sum, counts.seizures)
            return plots.Tile(correct / seizures, f"{correct}/{seizures}")

        tiles = {
            name: {patient: tile(counts) for patient, counts in found.patients.items()}
            for name, found in models.items()
        }
        yield plots.patients(tiles, _CORRECT, lowest=0)
        yield Collapsible("Every patient", [_by_patient(models)])

    def study_task(self, found: ClassificationMetrics, targets: Sequence[str]) -> str:
        return f"the type of a seizure, as one of {', '.join(_occurring(found).values())}"

    def winner_details(self, name: str, found: ClassificationMetrics) -> list[str]:
        return [self.overview({name: found}), bullets(found.remarks), *_by_class(found)]

    def study_shows_confusion(self, found: ClassificationMetrics) -> bool:
        return True

    def training_notes(self, cells: Sequence[ClassificationMetrics]) -> list[str]:
        windows, notes = [found.windows for found in cells if found.windows], []
        if caps := [own.capped_at for own in windows if own.capped_at]:
            notes.append(
                f"In {len(caps)} of these {len(cells)} cells, the sampler and training.max_gb "
                f"limited a fold to {value_range(caps)} of its windows. That can hide any gain "
                "from shorter windows, more overlap or more features."
            )
        if short := [own.too_short for own in windows if own.too_short]:
            notes.append(
                f"In {len(short)} of these {len(cells)} cells, some seizures "
                f"({value_range(short)}) are shorter than a window. They are scored, but not "
                "trained on."
            )
        return notes


def _units(found: ClassificationMetrics) -> dict[str, Confusion]:
    return {"by seizure": found.classes.seizures, "by window": found.classes.windows}


def _occurring(found: ClassificationMetrics) -> dict[int, str]:
    """Return the classes that are true or predicted for at least one window, by their index."""
    counts = np.array(found.classes.windows.confusion)
    occurs = counts.sum(axis=0) + counts.sum(axis=1)
    return {at: name for at, name in enumerate(found.classes.names) if occurs[at]}


def _by_class(found: ClassificationMetrics) -> list[str]:
    kept, blocks = _occurring(found), ["Rows are true classes, and columns are predicted classes."]
    for unit, own in _units(found).items():
        rows = [
            [
                name,
                found.classes.patients[at],
                *(own.confusion[at][column] for column in kept),
                *(format_metric(values[at]) for values in (own.precision, own.recall, own.f1)),
            ]
            for at, name in kept.items()
        ]
        header = [unit.capitalize(), "Patients", *kept.values(), "Precision", "Recall", "F1"]
        blocks.append(table(header, rows))
    return blocks


def _by_patient(models: Classifiers) -> str:
    def cell(counts: ClassCounts | None) -> str:
        return "{} of {}".format(*map(sum, counts.seizures)) if counts else ""

    everyone = sorted({patient for found in models.values() for patient in found.patients})
    rows = [[one, *(cell(own.patients.get(one)) for own in models.values())] for one in everyone]
    return table([_CORRECT, *models], rows)
