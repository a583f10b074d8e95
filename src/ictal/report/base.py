"""The interface of a renderer, which shows one type of result, and what all renderers share."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, ClassVar, Generic, Literal, NamedTuple, TypeVar

import numpy as np

from ictal.dataset.records import Record
from ictal.report.pages.layout import Block
from ictal.scoring.metrics import BUNDLE, COUNTS, METRICS
from ictal.scoring.results import Metrics, format_metric

if TYPE_CHECKING:
    import pandas as pd

M = TypeVar("M", bound=Metrics)

COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
"""Okabe and Ito's palette, which colour-blind readers can tell apart."""
LABELS = {
    "auroc": "AUROC",
    "average_precision": "Average precision",
    "second_sensitivity": "Sensitivity by second",
    "second_specificity": "Specificity by second",
    "second_accuracy": "Accuracy",
    "second_macro_recall": "Macro recall",
    "second_macro_precision": "Macro precision",
    "second_macro_f1": "Macro F1",
    "event_sensitivity": "Event sensitivity",
    "event_precision": "Event precision",
    "event_f1": "Event F1",
    "fp_per_day": "False alarms per day",
    "hits": "Seizures found",
    "misses": "Seizures missed",
    "false_alarms": "False alarms",
    "background_false_alarms": "False alarms in background corpora",
    "background_fp_per_day": "False alarms per day in background corpora",
    "latency_s": "Median latency (s)",
    "calibration_error": "Calibration error",
    "weighted_f1": "Weighted F1 by seizure",
    "macro_f1": "Macro F1 by seizure",
    "window_weighted_f1": "Weighted F1 by window",
    "window_macro_f1": "Macro F1 by window",
}
"""What reports call each metric, in the order of their tables."""
LABELS |= {
    BUNDLE + metric: f"{label}, at the bundle's threshold"
    for metric, label in LABELS.items()
    if metric.removeprefix("background_") in COUNTS or BUNDLE + metric in METRICS
}
AXIS_LABELS = {
    "false_positive_rate": "False positive rate by second",
    "sensitivity": "Sensitivity by second",
    "precision": "Precision by second",
    "false_alarms": "False alarms (SzCORE)",
    "fp_per_day": "False alarms per day (SzCORE)",
    "background_false_alarms": "False alarms in background corpora (SzCORE)",
    "event_sensitivity": "Event sensitivity (SzCORE)",
    "event_precision": "Event precision (SzCORE)",
    "threshold": "Threshold",
    "score": "Mean score",
    "seizure_share": "Fraction of seconds in a seizure",
    "rank": "Patients, worst first",
    "auroc": "AUROC by second",
}
_MOST_MISTAKES = 10

Point = tuple[float, float]


class Curve(NamedTuple):
    """Where in a model's metrics a curve's points are, and the columns for its two axes."""

    source: Literal["seconds", "events", "calibration", "patients"]
    x: str
    y: str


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
"""By the name of the file that each is written to."""


class ConfusionMatrices(NamedTuple):
    """Confusion matrices of the same classes, with a row for each true class."""

    classes: list[str]
    counts: dict[str, np.ndarray]
    """By what is counted, such as `by second`."""


class Mistake(NamedTuple):
    """A missed seizure, a false alarm or a misclassified seizure."""

    record: Record
    onset_s: float
    stop_s: float
    score: float | None
    """A detector's highest score in the event, or a classifier's probability of the wrong class."""
    description: str
    alarms: np.ndarray
    """All of the model's alarms in that recording: start and stop in seconds, shape (alarms, 2)."""


class Mistakes(NamedTuple):
    """Where a model's out-of-fold predictions were wrong or late."""

    worst: dict[str, list[Mistake]]
    """The worst of each kind, by the title of their table."""
    delays_s: Sequence[float | None] = ()
    """The latency of each seizure whose onset was recorded, or None if it was missed."""


class Renderer(ABC, Generic[M]):
    """Turns one type of metrics into sentences, tables and plots.

    Wherever a method takes `models`, those are metrics on the same patients by the name of their
    experiment, best first. `summary.renderer_for` chooses the renderer.
    """

    LOGS_CONFUSION: ClassVar[bool] = False
    """Whether a run's plots in MLflow include its confusion matrices."""

    @abstractmethod
    def about(self, found: M) -> str:
        """Write a paragraph of Markdown on the data, the split and the scorer."""

    @abstractmethod
    def overview(self, models: Mapping[str, M]) -> str:
        """Write the main tables, with a row for each metric and a column for each model."""

    @abstractmethod
    def details(self, models: Mapping[str, M]) -> list[str]:
        """Write the tables that break the pooled metrics down, with their headings."""

    @abstractmethod
    def purpose(self, found: M, targets: Sequence[str]) -> str:
        """Say what the model does, in words that follow "It" on its model card."""

    def weaknesses(self, found: M) -> list[str]:
        """List sentences for the model card on where the model does worst."""
        return []

    def points(self, found: M, curve: Curve) -> list[Point]:
        """Return a curve's points. There are none if one of its metrics is undefined."""
        return []

    @abstractmethod
    def confusion(self, found: M) -> ConfusionMatrices:
        """Return the confusion matrices, pooled over patients."""

    def mark(self, found: M, curve: Curve) -> Point | None:
        """Return the point of a curve that the bundle's threshold gives, if it has one."""
        return None

    @abstractmethod
    def secondary_metrics(self, found: M) -> dict[str, str]:
        """Write the metrics that the report page shows beside the primary one, by their label."""

    def by_fold(self, found: M) -> dict[str, str]:
        """As `secondary_metrics`, but with nothing chosen on the patients that were scored."""
        return self.secondary_metrics(found)

    @abstractmethod
    def mistakes(self, predictions: "pd.DataFrame", records: Mapping[str, Record]) -> Mistakes:
        """Find the worst mistakes in a run's out-of-fold predictions. `records` are by id."""

    @abstractmethod
    def costs(self, models: Mapping[str, M], mistakes: Mapping[str, Mistakes]) -> Iterator[Block]:
        """Yield the report page's section on what the models' errors cost."""

    @abstractmethod
    def failures(self, models: Mapping[str, M]) -> Iterator[Block]:
        """Yield the report page's section on the patients for whom the models fail."""

    @abstractmethod
    def study_task(self, found: M, targets: Sequence[str]) -> str:
        """Say what the cells of a study have to tell apart."""

    def study_remarks(self, cells: Sequence[M]) -> list[str]:
        """List the cells' remarks that belong at the top of a study's report."""
        return []

    def winner_details(self, name: str, found: M) -> list[str]:
        """Write further blocks of Markdown on the winner of a study."""
        return []

    @abstractmethod
    def study_shows_confusion(self, found: M) -> bool:
        """Say whether a study's report plots the confusion matrices of its winner."""

    def baseline_note(self, found: M, metric: str) -> str | None:
        """Say what a trivial model would score, for a metric that has no stored baselines."""
        return None

    def training_notes(self, cells: Sequence[M]) -> list[str]:
        """List sentences on the data that the cells of a study's table could not train on."""
        return []


def with_interval(found: Metrics | None, metric: str) -> str:
    """Write a pooled metric with its interval, or `n/a` if there is none."""
    return format_metric(found.metrics[metric], found.intervals.get(metric)) if found else "n/a"


def worst_of(kind: str, mistakes: list[Mistake], order: str) -> dict[str, list[Mistake]]:
    """Keep the first few of some sorted mistakes, under a title that counts them all."""
    shortened = f" These are the {_MOST_MISTAKES} {order}." * (len(mistakes) > _MOST_MISTAKES)
    return {f"{kind}: {len(mistakes)}.{shortened}": mistakes[:_MOST_MISTAKES]}
