"""The arithmetic of metrics: ratios of counts, AUROC, average precision and calibration."""

from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from ictal.signals.timeline import DAY_S

COUNTS = ("hits", "misses", "false_alarms")


class Events(NamedTuple):
    """The events of several recordings: disjoint within each, by recording and then by time."""

    spans: np.ndarray
    """Start and stop in seconds, shape (n, 2)."""
    owner: np.ndarray
    """The index of each event's recording."""

    @classmethod
    def of(cls, recordings: list[np.ndarray]) -> Self:
        owner = np.repeat(np.arange(len(recordings)), [len(spans) for spans in recordings])
        return cls(np.concatenate([np.empty((0, 2)), *recordings]), owner)

    def split(self, recordings: int) -> list[np.ndarray]:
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
    """A second with no score raises no alarm, so it counts as the lowest."""
    return np.nan_to_num(scores, nan=0)


def area_under_roc(ictal: np.ndarray, calm: np.ndarray) -> np.ndarray:
    """AUROC from each class's count at each score, highest score first, along the last axis."""
    above = np.cumsum(ictal, axis=-1) - ictal / 2
    return divide(np.sum(above * calm, axis=-1), ictal.sum(axis=-1) * 1.0 * calm.sum(axis=-1))


def average_precision(ictal: np.ndarray, calm: np.ndarray) -> np.ndarray:
    """Average precision from the same counts. With no background it would always be 1: NaN."""
    precision = np.cumsum(ictal, axis=-1) / np.maximum(np.cumsum(ictal + calm, axis=-1), 1)
    return divide(np.sum(precision * ictal, axis=-1), ictal.sum(axis=-1) * calm.any(axis=-1))


class Ranking:
    """The seconds of each class at each distinct score, from the highest score down."""

    def __init__(self, labels: np.ndarray, scores: np.ndarray) -> None:
        classes = np.sort(scores[labels == 1]), np.sort(scores[labels == 0])
        self.levels = np.union1d(*classes)[::-1]
        self._ictal, self._calm = (
            np.diff(len(own) - np.searchsorted(own, self.levels), prepend=0) for own in classes
        )
        self.auroc = float(area_under_roc(self._ictal, self._calm))
        self.average_precision = float(average_precision(self._ictal, self._calm))

    def spread(self, points: int) -> np.ndarray:
        """Pick scores, as indices into `levels`, that lie evenly along the ROC curve."""
        along = sum(np.cumsum(n) / max(n.sum(), 1) for n in (self._ictal, self._calm))
        steps = np.linspace(0, np.max(along), points + 1)[1:]
        return np.unique(np.searchsorted(along, steps))

    def curve(self, points: int) -> dict[str, np.ndarray]:
        """The ROC and precision-recall curves, as columns."""
        kept = np.union1d(0, self.spread(points))
        hits, false = np.cumsum(self._ictal)[kept], np.cumsum(self._calm)[kept]
        return {
            "threshold": self.levels[kept].astype(float),
            "false_positive_rate": divide(false, false[-1]),
            "sensitivity": divide(hits, hits[-1]),
            "precision": divide(hits, hits + false),
        }


_BINS = 10


def calibration(truth: np.ndarray, scores: np.ndarray) -> dict[str, Any]:
    """Return the Brier score, the expected calibration `error`, and the reliability `curve`."""
    truth, scores = truth.astype(float), scores.astype(float)
    bins = np.clip((scores * _BINS).astype(int), 0, _BINS - 1)
    count, claimed, seen = (np.bincount(bins, weights) for weights in (None, scores, truth))
    count, claimed, seen = (values[count > 0] for values in (count, claimed, seen))
    return {
        "brier": float(np.mean((scores - truth) ** 2)),
        "error": float(np.abs(claimed - seen).sum() / len(scores)),
        "curve": {"score": claimed / count, "seizure_share": seen / count, "count": count},
    }
