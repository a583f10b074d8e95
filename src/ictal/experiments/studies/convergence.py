"""Telling from its curves whether a model was trained for long enough."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

_LEAST_FALL = 0.1
_MOST_LATE_SHARE = 0.2
_MOST_LATE_GAIN = 0.02


def against_convergence(folds: Sequence[Mapping[str, Any]]) -> str | None:
    """Say why a cell had not converged, if that is so of half its folds or more."""
    reasons = [reason for fold in folds if (reason := _fault(fold["history"], fold["rounds"]))]
    if 2 * len(reasons) < len(folds):
        return None
    return f"in {len(reasons)} of {len(folds)} folds, {' or '.join(dict.fromkeys(reasons))}"


def _fault(history: Mapping[str, list[float]], kept: int) -> str | None:
    loss = np.array(history["train_loss"])
    if loss[kept - 1] > (1 - _LEAST_FALL) * loss[0]:
        return "the training loss had hardly fallen"
    span = max(1, len(loss) // 4)
    if kept <= len(loss) - span:  # Patience found that more rounds did not help.
        return None

    def late_change(curve: Sequence[float] | np.ndarray) -> float:
        return float(np.mean(curve[-span:]) - np.mean(curve[-2 * span : -span]))

    if -late_change(loss) > _MOST_LATE_SHARE * (loss[0] - loss[kept - 1]):
        return "the training loss was still falling"
    if "holdout_auroc" in history and late_change(history["holdout_auroc"]) > _MOST_LATE_GAIN:
        return "the holdout AUROC was still rising"
    return None
