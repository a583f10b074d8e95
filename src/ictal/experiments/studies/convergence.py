"""Telling from its curves whether a model was trained for long enough."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ictal.training.recipe import Optimizer, Recipe

_LEAST_FALL = 0.1
_MOST_LATE_SHARE = 0.2
_MOST_LATE_GAIN = 0.02


def against_convergence(recipe: Recipe, folds: Sequence[Mapping[str, Any]]) -> str | None:
    """Say why a cell had not converged, if that is so of half its folds or more."""
    reasons = [why for fold in folds if (why := _fault(recipe, fold["history"], fold["rounds"]))]
    if 2 * len(reasons) < len(folds):
        return None
    return f"in {len(reasons)} of {len(folds)} folds, {' or '.join(dict.fromkeys(reasons))}"


def _fault(recipe: Recipe, history: Mapping[str, list[float]], kept: int) -> str | None:
    def late_change(name: str) -> float:
        return _late_change(history[name], recipe.optimizer or Optimizer())

    def still_falls(name: str) -> bool:
        return -late_change(name) > _MOST_LATE_SHARE * abs(history[name][0] - history[name][-1])

    if not history:  # k-NN has no training.
        return None
    loss, patience = history["train_loss"], recipe.training.patience
    if loss[kept - 1] > (1 - _LEAST_FALL) * loss[0]:
        return "the training loss had hardly fallen"
    if "pretrain_loss" in history and still_falls("pretrain_loss"):
        return "the pre-training loss was still falling"
    if patience and len(loss) - kept >= patience:
        return None
    if "holdout_auroc" in history and late_change("holdout_auroc") > _MOST_LATE_GAIN:
        return "the holdout AUROC was still rising"
    overfits = "holdout_loss" in history and late_change("holdout_loss") > 0
    if still_falls("train_loss") and not overfits:
        return "the training loss was still falling"
    return None


def _late_change(curve: Sequence[float], optimizer: Optimizer) -> float:
    """The mean over the last quarter of the training, less that over the quarter before.

    An epoch counts by its learning rate, since any curve goes flat as the rate nears 0.
    """
    optimizer = optimizer.model_copy(update={"epochs": len(curve)})
    travelled = np.cumsum([optimizer.lr_in(epoch + 1) for epoch in range(len(curve))])
    even = np.interp(np.linspace(0.5, 1, 100), travelled / travelled[-1], curve)
    return float(even[50:].mean() - even[:50].mean())
