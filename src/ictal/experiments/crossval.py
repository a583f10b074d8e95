"""Cross-validation, for any task."""

from collections.abc import Sequence
from typing import Any

from ictal.dataset.splits import Fold
from ictal.experiments.bench import Bench
from ictal.experiments.experiment import Experiment
from ictal.experiments.tasks import task_of
from ictal.experiments.tasks.base import ScoredFold
from ictal.models.base import TrainingError


def cross_validate(bench: Bench, fits: Sequence[tuple[Experiment, Fold]]) -> list[ScoredFold[Any]]:
    scored = []
    for (experiment, fold), fit in zip(fits, bench.fit_folds(fits, "Training folds"), strict=True):
        if isinstance(fit, TrainingError):
            raise fit
        scored.append(task_of(bench, experiment).score_fold(fold, fit))
    return scored
