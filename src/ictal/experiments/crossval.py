"""Cross-validation: each patient is scored by a model and a threshold that never saw them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ictal.dataset.record import Record
from ictal.dataset.splits import Fold
from ictal.experiments.bench import Bench, FoldFit
from ictal.experiments.experiment import Experiment
from ictal.models.base import TrainingError
from ictal.scoring.evaluation import headline
from ictal.scoring.postprocess import Choice
from ictal.scoring.reference import Reference


@dataclass(frozen=True)
class Scored:
    """Scores and flags for each second of some recordings, end to end."""

    records: list[Record]
    scores: np.ndarray
    flags: np.ndarray

    @classmethod
    def join(cls, parts: Sequence["Scored"]) -> "Scored":
        return Scored(
            [record for part in parts for record in part.records],
            np.concatenate([part.scores for part in parts]),
            np.concatenate([part.flags for part in parts]),
        )

    def headline(self) -> dict[str, Any]:
        return headline(Reference(self.records), self.scores, self.flags)


@dataclass(frozen=True)
class ScoredFold(Scored):
    fit: FoldFit
    threshold: Choice


def score_fold(bench: Bench, experiment: Experiment, fold: Fold, fit: FoldFit) -> ScoredFold:
    holdout, scored = Reference(bench.of(fold.holdout)), Reference(bench.of(fold.scored))
    chain = experiment.chain
    threshold = chain.choose(holdout, chain.scores(fit.holdout, holdout.timeline))
    scores = chain.scores(fit.scored, scored.timeline)
    flags = chain.at(threshold.value).flags(scores, scored.timeline)
    return ScoredFold(scored.records, scores, flags, fit, threshold)


def cross_validate(bench: Bench, tasks: Sequence[tuple[Experiment, Fold]]) -> list[ScoredFold]:
    scored = []
    for task, fit in zip(tasks, bench.fit_folds(tasks, "Training folds"), strict=True):
        if isinstance(fit, TrainingError):
            raise fit
        scored.append(score_fold(bench, *task, fit))
    return scored
