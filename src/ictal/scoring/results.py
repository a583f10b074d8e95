"""The metrics of a run, as they are stored in `reports/results/<experiment>.json`.

They include each patient's counts. Those are small enough for git, and any pooled metric can be
resampled from them, so the gate compares two commits without the recordings.
"""

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Annotated, Any, Protocol, Self

import numpy as np
from pydantic import Discriminator, Field, Tag

from ictal.core.files import parse_document, read_document, write_json
from ictal.core.settings import Stored
from ictal.scoring.metrics import (
    BACKGROUND_METRICS,
    BUNDLE,
    area_under_roc,
    average_precision,
    divide,
    f1_scores,
    ratios,
)
from ictal.signals.timeline import DAY_S

FORMAT = 1
"""The version of the results, and of `tuning.json` and `training.json` that lead to them."""
OPTIMISTIC = "tuned on these folds, so optimistic"
SMOKE = (
    "This is a smoke run, so every figure of ours is meaningless. It shows only that the study "
    "runs: on a few minutes of signal, with a step or two of training, and with some rows of each "
    "table. For the real run, remove study.smoke from params.yaml."
)
BASELINES = ("majority", "chance")
"""A classifier's metric `m` has the keys `m_majority` and `m_chance` beside it."""
PARENT_BASELINES = {
    "parent": "The parent as it is",
    "calibrated": "The parent, calibrated",
    "scratch": "Trained from nothing",
}
"""What a fine-tuned model is compared with, and the label of each."""
_FEWEST_SECONDS_FOR_A_RATE = 180

Number = int | float
"""A count stays an int. Where a field may be None, that means undefined."""
Interval = list[Number] | None
"""The ends of a 95% interval over patients, or None if there are too few patients."""
Columns = dict[str, list[Number | None]]
"""The points of a curve, as a list for each axis."""


class PatientCounts(Stored):
    """What one patient adds to the pooled metrics."""

    @classmethod
    @abstractmethod
    def pool(cls, patients: Sequence[Self], weights: np.ndarray) -> dict[str, np.ndarray]:
        """Compute each metric with the patients weighted: (..., patients) gives shape (...)."""

    def own(self, metric: str) -> float:
        """Return a metric of this patient alone, or NaN if it is undefined."""
        return float(self.pool([self], np.ones(1))[metric])


class DetectionCounts(PatientCounts):
    """A detector's result for one patient."""

    auroc: Number | None
    average_precision: Number | None
    duration_s: Number
    seconds: list[int]
    """True positives, false negatives, false positives and true negatives."""
    events: list[int]
    """Hits, misses and false alarms, by SzCORE."""
    ictal_bins: list[int]
    """A histogram of the scores in seizures, highest first. All patients share its edges."""
    background_bins: list[int] = Field(alias="calm_bins")

    @classmethod
    def pool(cls, patients: Sequence[Self], weights: np.ndarray) -> dict[str, np.ndarray]:
        """AUROC and average precision come from the histograms, so they are approximate."""
        ictal, background = _sums(patients, weights, "ictal_bins", "background_bins")
        return {
            "auroc": area_under_roc(ictal, background),
            "average_precision": average_precision(ictal, background),
            **_at_a_threshold(patients, weights),
        }

    def own(self, metric: str) -> float:
        return self.auroc if metric == "auroc" and self.auroc is not None else super().own(metric)


class BundleCounts(PatientCounts):
    """A detector's cross-validated result for one patient, at the bundle's threshold."""

    duration_s: Number
    seconds: list[int]
    events: list[int]

    @classmethod
    def pool(cls, patients: Sequence[Self], weights: np.ndarray) -> dict[str, np.ndarray]:
        return {BUNDLE + name: own for name, own in _at_a_threshold(patients, weights).items()}


class BackgroundCounts(PatientCounts):
    """A detector's result for one person of a `background` corpus."""

    duration_s: Number
    """The seconds that were scored."""
    false_alarms: int
    bundle_false_alarms: int = 0

    @classmethod
    def pool(cls, patients: Sequence[Self], weights: np.ndarray) -> dict[str, np.ndarray]:
        *counts, duration_s = _sums(
            patients, weights, "false_alarms", "bundle_false_alarms", "duration_s"
        )
        rates = (divide(count * DAY_S, duration_s) for count in counts)
        return dict(zip(BACKGROUND_METRICS, rates, strict=True))


def _sums(patients: Sequence[PatientCounts], weights: np.ndarray, *keys: str) -> list[np.ndarray]:
    return [weights @ np.array([getattr(one, key) for one in patients], float) for key in keys]


def _at_a_threshold(
    patients: Sequence[DetectionCounts | BundleCounts], weights: np.ndarray
) -> dict[str, np.ndarray]:
    duration_s, seconds, events = _sums(patients, weights, "duration_s", "seconds", "events")
    tp, fn, fp, tn = np.moveaxis(seconds, -1, 0)
    correct, true, predicted = np.array([[tp, tn], [tp + fn, tn + fp], [tp + fp, tn + fn]])
    by_event = ratios(events, duration_s)
    return {
        "second_sensitivity": divide(tp, tp + fn),
        "second_specificity": divide(tn, tn + fp),
        "second_accuracy": divide(correct.sum(axis=0), true.sum(axis=0)),
        "second_macro_recall": divide(correct, true).mean(axis=0),
        # A class that is never predicted has no precision. Leaving it out would raise the mean.
        "second_macro_precision": np.nan_to_num(divide(correct, predicted)).mean(axis=0),
        "second_macro_f1": divide(2 * correct, true + predicted).mean(axis=0),
        "fp_per_day": by_event.pop("fp_per_day"),
        **{f"event_{name}": values for name, values in by_event.items()},
    }


class ClassCounts(PatientCounts):
    """A classifier's result for one patient.

    Each field has a column for each class, and three rows: correct, true and predicted.
    """

    seizures: list[list[int]]
    windows: list[list[int]]

    @classmethod
    def pool(cls, patients: Sequence[Self], weights: np.ndarray) -> dict[str, np.ndarray]:
        found: dict[str, np.ndarray] = {}
        for unit in ("seizures", "windows"):
            counts = np.array([getattr(one, unit) for one in patients], float)
            found |= f1_scores(np.tensordot(weights, counts, 1), unit)
        return found


class Pooled(Protocol):
    """Metrics that are pooled over patients, with the counts that they came from."""

    @property
    def metrics(self) -> Mapping[str, Number | None]: ...

    def counts_behind(self, metric: str) -> Mapping[str, PatientCounts]:
        """Return the counts from which a metric is resampled, by patient."""


class Excluded(Stored):
    """The recordings that a task cannot use, and the seizures in them."""

    recordings: int
    seizures: int


class DetectionData(Stored):
    """What a detector was scored on."""

    corpus: str
    digest: str
    """A digest of the patients, their signals and their labels."""
    patients: int
    recordings: int
    seizures: int
    duration_s: Number
    seizure_s: Number
    excluded: Excluded | None = Field(default=None, alias="set_aside")


class PatientMean(Stored):
    """The mean of each patient's own event metrics."""

    sensitivity: Number | None
    precision: Number | None
    f1: Number | None
    fp_per_day: Number | None
    patients: dict[str, int]
    """For each of those, how many patients have a value."""


class EventMetrics(Stored):
    """One scorer's counts and ratios, pooled over patients. TAES counts are fractional."""

    hits: Number
    misses: Number
    false_alarms: Number
    sensitivity: Number | None
    precision: Number | None
    f1: Number | None
    fp_per_day: Number | None
    intervals: dict[str, Interval]
    patient_mean: PatientMean
    neureka: Number | None = None
    """The Neureka challenge's score. Only TAES has this key."""


class Latency(Stored):
    """The delay from a seizure's labelled onset to the first alarm."""

    median_s: Number | None
    seizures: int
    """The seizures behind the median: those that were found, and whose onset was recorded."""
    onsets_recorded: int


class Sensitivity(Stored):
    """How many seizures of one type were found."""

    seizures: int
    hits: int
    sensitivity: Number


class FalseAlarms(Stored):
    """A count of false alarms, and the daily rate that it suggests."""

    count: int
    per_day: Number | None
    interval: Interval


class CorpusAlarms(Stored):
    """The false alarms in one corpus, or in all the `background` corpora."""

    background: bool
    people: int
    duration_s: Number
    """The scored seconds in which an alarm would be false."""
    unscored_s: Number
    false_alarms: FalseAlarms
    bundle_false_alarms: FalseAlarms | None = None
    """For cross-validation, where `false_alarms` are those at each fold's own threshold."""

    @property
    def shipped(self) -> FalseAlarms:
        """Those at the bundle's threshold."""
        return self.bundle_false_alarms or self.false_alarms


class Curves(Stored):
    """A detector's metrics as the threshold changes, and its reliability curve."""

    seconds: Columns
    events: Columns
    calibration: Columns


class _Metrics(Stored):
    split: str
    """The split in words, such as `5 folds by patient`."""
    leaky: bool = False
    """Whether one patient was on both sides of a fold, or was seen by the model's parent."""
    smoke: bool = False
    """Whether they are of a smoke run, and so mean nothing."""
    folds_digest: str | None = None
    """A digest of who was in which fold. Test patients and the earliest results have none."""
    repeats: list["Metrics"] = []  # noqa: RUF012
    """The same cross-validation with each further seed."""

    def without_curves(self) -> Self:
        return self

    @property
    def background_corpora(self) -> list[str]:
        """The seizure-free corpora on which false alarms were counted."""
        return []

    @property
    def operating_point(self) -> str | None:
        """What a user of the bundle can expect, in a sentence, if that depends on a threshold."""
        return None


class DetectionMetrics(_Metrics):
    """A detector's metrics on one set of patients.

    The `background` corpora count only where a name says so. The earliest results have no keys from
    `threshold` on.
    """

    data: DetectionData
    metrics: dict[str, Number | None]
    intervals: dict[str, Interval]
    notes: dict[str, str]
    """Why a metric is undefined on these data, by its name, and why `intervals` are missing."""
    latency: Latency
    by_type: dict[str, Sensitivity]
    by_onset: dict[str, Sensitivity]
    scorers: dict[str, EventMetrics]
    curves: Curves
    patients: dict[str, DetectionCounts]
    remarks: list[str] = []  # noqa: RUF012
    """Sentences that must be shown with the metrics."""
    threshold: float | None = None
    """The bundle's."""
    bundle_patients: dict[str, BundleCounts] | None = None
    """For cross-validation, where `patients` has the counts at each fold's own threshold."""
    by_corpus: dict[str, CorpusAlarms] = {}  # noqa: RUF012
    background: CorpusAlarms | None = None
    background_people: dict[str, BackgroundCounts] = {}  # noqa: RUF012

    def counts_behind(self, metric: str) -> Mapping[str, PatientCounts]:
        if metric in BACKGROUND_METRICS:
            return self.background_people
        return self.bundle_patients or {} if metric.startswith(BUNDLE) else self.patients

    def without_curves(self) -> Self:
        return self.replace(curves=Curves(seconds={}, events={}, calibration={}), scorers={})

    def shipped(self, metric: str) -> str:
        """Return the key that has a metric at the bundle's threshold."""
        return BUNDLE + metric if self.bundle_patients else metric

    @property
    def background_corpora(self) -> list[str]:
        return [name for name, own in self.by_corpus.items() if own.background and own.duration_s]

    @property
    def operating_point(self) -> str | None:
        if not self.by_corpus:
            return None
        hits, misses = (self.metrics[self.shipped(key)] or 0 for key in ("hits", "misses"))
        parts = [f"{hits} of {hits + misses} seizures found"] * bool(hits + misses)
        groups = {name: one for name, one in self.by_corpus.items() if not one.background}
        groups |= {"the background corpora": self.background} if self.background else {}
        parts += [
            f"false alarms on {name}, {format_false_alarms(one.shipped, one.duration_s)}"
            for name, one in groups.items()
        ]
        return f"At the bundle's threshold of {self.threshold:.3f}: {'; '.join(parts)}."


class ClassificationData(Stored):
    """What a classifier was scored on."""

    corpus: str
    digest: str
    """A digest of the patients, their signals, their labels and the classes."""
    patients: int
    seizures: int
    seizure_s: Number
    left_out: dict[str, int]
    """The seizures that have no class, by type, and those that have no signal."""


class TrainingWindows(Stored):
    """What a classifier's folds could not train on."""

    too_short: int
    """The seizures that are shorter than a window."""
    capped_at: int | None
    """The windows that the largest fold trained on, if that was not all of them."""


class Confusion(Stored):
    """A confusion matrix with a row for each true class, and each class's own metrics."""

    confusion: list[list[int]]
    precision: list[Number | None]
    recall: list[Number | None]
    f1: list[Number | None]


class ByClass(Stored):
    """A classifier's results for each class, counted by seizure and by window."""

    names: list[str]
    patients: list[int]
    """How many patients have a seizure of each class."""
    seizures: Confusion
    windows: Confusion


class ClassificationMetrics(_Metrics):
    """A classifier's metrics on one set of seizures."""

    windows: TrainingWindows | None = None
    data: ClassificationData
    remarks: list[str]
    """Sentences that must be shown with the metrics."""
    metrics: dict[str, Number | None]
    intervals: dict[str, Interval]
    notes: dict[str, str]
    """Why `intervals` are missing."""
    classes: ByClass
    patients: dict[str, ClassCounts]

    def counts_behind(self, metric: str) -> Mapping[str, PatientCounts]:
        return self.patients


def _kind_of(value: object) -> str:
    keys = value if isinstance(value, dict) else getattr(value, "__dict__", ())
    return "classification" if "classes" in keys else "detection"


Metrics = Annotated[
    Annotated[DetectionMetrics, Tag("detection")]
    | Annotated[ClassificationMetrics, Tag("classification")],
    Discriminator(_kind_of),
]


class ChosenThreshold(Stored):
    """A detector's threshold, and the rule that gave it."""

    value: float
    reason: str


class StudyCell(Stored):
    """Which cell of a study some results are from."""

    study: str
    name: str
    levels: dict[str, str]
    """The cell's level on each axis."""
    unconverged: str | None
    """Why its training had not converged, if it had not."""


class RunResults(Stored):
    """The evaluation of one experiment."""

    format: int
    experiment: str
    task: str
    bundle: str | None
    """A digest of the bundle. A study's cell may have no bundle."""
    settings: dict[str, Any]
    """As `Experiment.stored` gives them, with the values that any search chose."""
    settings_digest: str = Field(alias="declared")
    """A digest of the experiment's block in the params, before any search."""
    threshold: ChosenThreshold | None
    optimistic: bool
    """Whether settings were chosen on the folds that `cv` is measured on."""
    no_test: str | None
    """Why `test` is None."""
    cv: Metrics
    test: Metrics | None
    cell: StudyCell | None = None
    baselines: dict[str, Metrics] = {}  # noqa: RUF012
    """For a fine-tuned model: the cross-validation of each of `PARENT_BASELINES`."""

    @classmethod
    def load(cls, path: Path) -> Self:
        return cls.parse(read_document(path, FORMAT), path)

    @classmethod
    def from_text(cls, text: str, where: object) -> Self:
        return cls.parse(parse_document(text, FORMAT, where), where)

    def save(self, path: Path) -> None:
        write_json(path, self.dump())

    @property
    def splits(self) -> dict[str, Metrics]:
        """The metrics under `cv` and, if there are any, under `test`."""
        return {"cv": self.cv} | ({"test": self.test} if self.test else {})

    @property
    def cv_caption(self) -> str:
        """Name the data and the split behind `cv`, and say so if it is optimistic."""
        return caption(self.cv) + (f"; {OPTIMISTIC}" if self.optimistic else "")


def by_seed(found: Metrics, metric: str) -> list[Metrics]:
    """Return the cross-validation of each seed for which a metric is defined."""
    return [one for one in (found, *found.repeats) if one.metrics.get(metric) is not None]


def mean_over_seeds(found: Metrics, metric: str) -> float | None:
    """Return a metric's mean over an experiment's `repeats`. With one seed, that is its value."""
    values = [one.metrics[metric] or 0 for one in by_seed(found, metric)]
    return sum(values) / len(values) if len(values) > 1 else found.metrics.get(metric)


def caption(found: Metrics) -> str:
    """Name the data and the split behind some metrics."""
    return f"{found.data.corpus}, {found.split}"


def marked(name: str, cv: Metrics) -> str:
    """Mark an experiment's name if it is leaky or a smoke run, for where no caption is shown."""
    return name + " (leaky)" * cv.leaky + " (smoke run)" * cv.smoke


def why_not_above_baselines(found: Pooled, metric: str) -> str | None:
    """Say so if a classifier's metric is no higher than one of its baselines."""
    baselines = [
        (value, name)
        for name in BASELINES
        if (value := found.metrics.get(f"{metric}_{name}")) is not None
    ]
    if not baselines or (found.metrics[metric] or 0) > max(baselines)[0]:
        return None
    return "no better than the {1} baseline's {0:.3f}".format(*max(baselines))


def format_metric(
    value: float | None, interval: Sequence[float] | None = None, sign: str = ""
) -> str:
    """Write a metric with its interval. A count stays whole, and from 10 up it has one decimal.

    Give `sign` as `+` to write a difference.
    """
    if value is None:
        return "n/a"
    if isinstance(value, int):
        return str(value)
    style = f"{sign}.{1 if max(map(abs, (value, *(interval or ())))) >= 10 else 3}f"
    span = f" ({interval[0]:{style}} to {interval[1]:{style}})" if interval else ""
    return f"{value:{style}}{span}"


def format_false_alarms(found: FalseAlarms, duration_s: float) -> str:
    """Write a count with its hours, and the daily rates that they allow.

    Less than a day gives no plain rate, so only the interval is written then.
    """
    count = f"{found.count} in {duration_s / 3600:.{1 if duration_s >= 3600 else 2}f} h"
    if found.interval is None or duration_s < _FEWEST_SECONDS_FOR_A_RATE:
        return count
    span = " to ".join(f"{end:.{int(0 < end < 10)}f}" for end in found.interval)
    if duration_s < DAY_S or found.per_day is None:
        return f"{count} ({span} a day)"
    return f"{count}, or {found.per_day:.1f} a day ({span})"
