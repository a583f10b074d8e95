"""How well scores rank seizure seconds above background, whatever the threshold."""

import math

import numpy as np


class Ranking:
    """The seconds of each class at or above each distinct score, from the highest score down."""

    def __init__(self, labels: np.ndarray, scores: np.ndarray) -> None:
        ictal, calm = np.sort(scores[labels == 1]), np.sort(scores[labels == 0])
        levels = np.union1d(ictal, calm)[::-1]
        self._hits = np.r_[0, len(ictal) - np.searchsorted(ictal, levels)]
        self._false = np.r_[0, len(calm) - np.searchsorted(calm, levels)]
        self.defined = bool(len(ictal) and len(calm))
        """Whether there are seconds of both classes."""

    @property
    def auroc(self) -> float:
        return float(np.trapezoid(*self.roc()[::-1])) if self.defined else math.nan

    @property
    def average_precision(self) -> float:
        if not self.defined:
            return math.nan
        recall, precision = self.precision_recall()
        return float(np.sum(np.diff(recall) * precision[1:]))

    def roc(self) -> tuple[np.ndarray, np.ndarray]:
        """False and true positive rates."""
        return self._false / self._false[-1], self._hits / self._hits[-1]

    def precision_recall(self) -> tuple[np.ndarray, np.ndarray]:
        """Recall and precision."""
        precision = self._hits[1:] / (self._hits + self._false)[1:]
        return self._hits / self._hits[-1], np.r_[precision[0], precision]
