import numpy as np
import pytest
from helpers import NETWORK

from ictal.experiments.runs import FoldSummary, WindowCounts
from ictal.experiments.settings import Experiment
from ictal.experiments.studies.runner import why_not_converged

SETTLED = [1, 0.6, 0.5, 0.45, 0.42, 0.41, 0.4, 0.4]
FALLING = [1 - i / 10 for i in range(8)]


def fold_with(history, rounds):
    windows = WindowCounts(available=100, drawn=None, too_short=0)
    return FoldSummary(
        patients=["p"], threshold=None, rounds=rounds, windows=windows, metrics={}, history=history
    )


def experiment(schedule="constant", patience=None):
    training = {"name": "supervised", "patience": patience}
    return Experiment.parse(
        NETWORK | {"optimizer": {"schedule": schedule}, "training": training}, ""
    )


@pytest.mark.parametrize(
    ("curves", "kept", "reason"),
    [
        ({"holdout_auroc": [0.8] * 8}, 8, None),
        ({"train_loss": [1]}, 1, "hardly fallen"),
        ({}, 1, "hardly fallen"),
        ({"train_loss": FALLING, "holdout_loss": FALLING}, 8, "the training loss was still"),
        ({"train_loss": FALLING, "holdout_loss": FALLING[::-1]}, 8, None),
        ({"train_loss": FALLING}, 4, "the training loss was still"),
        ({"train_loss": FALLING}, 3, None),
        ({"pretrain_loss": FALLING}, 3, "pre-training loss was still"),
        ({"pretrain_loss": SETTLED}, 8, None),
        ({"holdout_auroc": [0.6 + i / 40 for i in range(8)]}, 8, "still rising"),
    ],
)
def test_a_cell_has_not_converged_if_half_of_its_folds_have_not(curves, kept, reason):
    converged = fold_with({"train_loss": SETTLED}, 8)
    fold = fold_with(converged.history | curves, kept)
    found = why_not_converged(experiment(patience=5), [fold, fold, converged])
    assert found is None if reason is None else found.startswith("in 2 of 3") and reason in found
    assert why_not_converged(experiment(patience=5), [fold, converged, converged]) is None


def test_a_curve_that_only_the_schedule_flattens_has_not_converged():
    rates = 1 + np.cos(np.pi * np.arange(24) / 24)
    folds = [fold_with({"train_loss": (1 - np.cumsum(rates) / 50).tolist()}, 24)]
    assert "still falling" in why_not_converged(experiment("cosine"), folds)
    assert why_not_converged(experiment("constant"), folds) is None
