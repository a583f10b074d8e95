"""How well scores rank seizure seconds above background, whatever the threshold."""

import numpy as np

from ictal.scoring.counts import divide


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
