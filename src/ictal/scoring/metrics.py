"""The metrics and their arithmetic: ratios of counts, AUROC, F1 over classes, and calibration."""

from typing import NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from ictal.signals.timeline import DAY_S

COUNTS = ("hits", "misses", "false_alarms")
DETECTION_METRICS = (
    *("auroc", "average_precision", "second_sensitivity", "second_specificity"),
    *("event_sensitivity", "event_precision", "event_f1", "fp_per_day"),
)
CONFUSION_METRICS = (
    *("second_accuracy", "second_macro_recall", "second_macro_precision", "second_macro_f1"),
)
"""Of the confusion matrix by second. A macro metric is the mean over seizure and background."""
CLASS_METRICS = ("weighted_f1", "macro_f1", "window_weighted_f1", "window_macro_f1")
BUNDLE = "bundle_"
"""The prefix of a cross-validated metric at the bundle's threshold, and not at each fold's own."""
BUNDLE_METRICS = tuple(BUNDLE + metric for metric in DETECTION_METRICS[2:])
BACKGROUND_METRICS = ("background_fp_per_day", "bundle_background_fp_per_day")
"""False alarms per day of the scored signal in the `background` corpora."""
METRICS = (
    *(*DETECTION_METRICS, *CONFUSION_METRICS, *CLASS_METRICS),
    *(*BUNDLE_METRICS, *BACKGROUND_METRICS),
)
_RATES = tuple(metric for metric in METRICS if metric.endswith("fp_per_day"))
_CALIBRATION_BINS = 10


def sign_of(metric: str) -> int:
    """Return 1 if a higher value of the metric is better, and -1 if a lower one is."""
    return -1 if metric in _RATES else 1


def threshold_of(metric: str) -> str | None:
    """Say which threshold a cross-validated metric is for, or return None if it needs none."""
    if metric.startswith(BUNDLE):
        return "the bundle's threshold"
    by_threshold = (*DETECTION_METRICS[2:], *CONFUSION_METRICS, *BACKGROUND_METRICS)
    return "the folds' thresholds" if metric in by_threshold else None


def range_of(metric: str) -> tuple[float, float]:
    """Return the lowest and the highest value that the metric can have."""
    return 0, np.inf if metric in _RATES else 1


class Events(NamedTuple):
    """The events of several recordings: disjoint within each, by recording and then by time."""

    spans: np.ndarray
    """Start and stop in seconds, shape (n, 2)."""
    owner: np.ndarray
    """The index of each event's recording."""

    @classmethod
    def of(cls, recordings: list[np.ndarray]) -> Self:
        """Join each recording's spans."""
        owner = np.repeat(np.arange(len(recordings)), [len(spans) for spans in recordings])
        return cls(np.concatenate([np.empty((0, 2)), *recordings]), owner)

    def split(self, recordings: int) -> list[np.ndarray]:
        """Return each recording's spans."""
        return np.split(self.spans, np.searchsorted(self.owner, np.arange(1, recordings)))


def divide(top: ArrayLike, bottom: ArrayLike) -> np.ndarray:
    """Divide, with NaN for an undefined ratio."""
    top, bottom = np.broadcast_arrays(np.asarray(top, float), np.asarray(bottom, float))
    return np.divide(top, bottom, out=np.full(top.shape, np.nan), where=bottom != 0)


def ratios(counts: ArrayLike, duration_s: ArrayLike) -> dict[str, np.ndarray]:
    """Work out the ratios from (..., 3) counts of hits, misses and false alarms."""
    hits, misses, false_alarms = np.moveaxis(np.asarray(counts, float), -1, 0)
    hits = np.maximum(hits, 0)  # TAES can give negative credit.
    return {
        "sensitivity": divide(hits, hits + misses),
        "precision": divide(hits, hits + false_alarms),
        "f1": divide(2 * hits, 2 * hits + misses + false_alarms),
        "fp_per_day": divide(false_alarms * DAY_S, duration_s),
    }


def count_shared(reference: np.ndarray, hypothesis: np.ndarray) -> tuple[float, float, float]:
    """Return the length in both lists of disjoint spans, only in the first, only in the second."""
    edges = np.unique(np.concatenate([reference.ravel(), hypothesis.ravel()]))
    true, flagged = (
        np.searchsorted(spans.ravel(), edges[:-1], side="right") % 2 == 1
        for spans in (reference, hypothesis)
    )
    lengths = np.diff(edges)
    cells = (true & flagged, true & ~flagged, ~true & flagged)
    hits, misses, false_alarms = (float(lengths[cell].sum()) for cell in cells)
    return hits, misses, false_alarms


def ranked(scores: np.ndarray) -> np.ndarray:
    """Give unscored (NaN) seconds the lowest score, 0, since they raise no alarm."""
    return np.nan_to_num(scores, nan=0)


def area_under_roc(ictal: np.ndarray, background: np.ndarray) -> np.ndarray:
    """AUROC from each class's count at each score, highest score first, along the last axis."""
    above = np.cumsum(ictal, axis=-1) - ictal / 2
    return divide(
        np.sum(above * background, axis=-1), ictal.sum(axis=-1) * 1.0 * background.sum(axis=-1)
    )


def average_precision(ictal: np.ndarray, background: np.ndarray) -> np.ndarray:
    """Average precision from the same counts. It is NaN with no background."""
    precision = np.cumsum(ictal, axis=-1) / np.maximum(np.cumsum(ictal + background, axis=-1), 1)
    return divide(np.sum(precision * ictal, axis=-1), ictal.sum(axis=-1) * background.any(axis=-1))


class Ranking:
    """The seconds of each class at each distinct score, from the highest score down."""

    def __init__(self, labels: np.ndarray, scores: np.ndarray) -> None:
        classes = np.sort(scores[labels == 1]), np.sort(scores[labels == 0])
        self.levels = np.union1d(*classes)[::-1]
        self._ictal, self._background = (
            np.diff(len(own) - np.searchsorted(own, self.levels), prepend=0) for own in classes
        )
        self.auroc = float(area_under_roc(self._ictal, self._background))
        self.average_precision = float(average_precision(self._ictal, self._background))

    def spread(self, points: int) -> np.ndarray:
        """Pick scores, as indices into `levels`, that lie evenly along the ROC curve."""
        along = sum(np.cumsum(n) / max(n.sum(), 1) for n in (self._ictal, self._background))
        steps = np.linspace(0, np.max(along), points + 1)[1:]
        return np.unique(np.searchsorted(along, steps))

    def curve(self, points: int) -> dict[str, np.ndarray]:
        """The ROC and precision-recall curves, as columns."""
        kept = np.union1d(0, self.spread(points))
        hits, false = np.cumsum(self._ictal)[kept], np.cumsum(self._background)[kept]
        return {
            "threshold": self.levels[kept].astype(float),
            "false_positive_rate": divide(false, false[-1]),
            "sensitivity": divide(hits, hits[-1]),
            "precision": divide(hits, hits + false),
        }


def f1_scores(counts: np.ndarray, unit: str) -> dict[str, np.ndarray]:
    """Average F1 over the classes, weighted and not, for the unit `seizures` or `windows`.

    `counts` has shape (..., 3, classes): how many were correct, true and predicted. A class that
    is neither true nor predicted has no F1, and does not count.
    """
    correct, true, predicted = np.moveaxis(counts, -2, 0)
    f1 = np.nan_to_num(divide(2 * correct, true + predicted))
    prefix = "window_" if unit == "windows" else ""
    return {
        f"{prefix}weighted_f1": divide((f1 * true).sum(axis=-1), true.sum(axis=-1)),
        f"{prefix}macro_f1": divide(f1.sum(axis=-1), np.count_nonzero(true + predicted, axis=-1)),
    }


class Calibration(NamedTuple):
    """How well scores can be read as probabilities."""

    brier: float
    error: float
    """The expected calibration error."""
    curve: dict[str, np.ndarray]
    """The reliability curve: each bin's mean `score`, its `seizure_share` and its `count`."""


def calibration(truth: np.ndarray, scores: np.ndarray) -> Calibration:
    """Compare scores from 0 to 1 with the true labels, in ten bins."""
    truth, scores = truth.astype(float), scores.astype(float)
    bins = np.clip((scores * _CALIBRATION_BINS).astype(int), 0, _CALIBRATION_BINS - 1)
    count, claimed, seen = (np.bincount(bins, weights) for weights in (None, scores, truth))
    count, claimed, seen = (values[count > 0] for values in (count, claimed, seen))
    return Calibration(
        brier=float(np.mean((scores - truth) ** 2)),
        error=float(np.abs(claimed - seen).sum() / len(scores)),
        curve={"score": claimed / count, "seizure_share": seen / count, "count": count},
    )
