"""What tuning, training and evaluation ask of a task."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

import numpy as np
import pandas as pd

from ictal.dataset.records import Record
from ictal.dataset.splits import Fold, Split
from ictal.experiments.crossval import FoldFit, FoldTrainer
from ictal.experiments.settings import Experiment
from ictal.scoring.postprocess import Choice

S = TypeVar("S")
"""A task's predictions for some patients."""


@dataclass(frozen=True)
class ScoredFold(Generic[S]):
    scored: S
    fit: FoldFit
    threshold: Choice | None


@dataclass(frozen=True)
class Task(ABC, Generic[S]):
    trainer: FoldTrainer
    experiment: Experiment

    @abstractmethod
    def folds(self, split: Split) -> list[Fold]: ...

    @abstractmethod
    def inner_folds(self, fold: Fold, count: int) -> list[Fold]:
        """Folds within a fold's training part, for a nested search."""

    @abstractmethod
    def score_fold(self, fold: Fold, fit: FoldFit) -> ScoredFold[S]: ...

    @abstractmethod
    def decide(self, records: Sequence[Record], raw: np.ndarray, threshold: float | None) -> S:
        """Turn what the feed scored into predictions."""

    @abstractmethod
    def join(self, parts: Sequence[S]) -> S: ...

    def fold_numbers(self, folds: Sequence[ScoredFold[S]]) -> np.ndarray:
        """The fold behind each row of the joined predictions."""
        numbers = np.arange(1, len(folds) + 1, dtype=np.int16)
        return numbers.repeat([len(fold.fit.scored) for fold in folds])

    @abstractmethod
    def threshold(self, pooled: S) -> Choice | None:
        """The final model's, from the predictions of all folds."""

    @abstractmethod
    def manifest(self, threshold: Choice | None) -> dict[str, Any]:
        """The task's own keys in a bundle."""

    @abstractmethod
    def headline(self, scored: S) -> dict[str, Any]:
        """The `metrics` that a search needs, and each patient's tallies."""

    def unborne(self, pooled: S) -> list[str]:
        """The metrics that this data cannot bear."""
        return []

    @abstractmethod
    def cv_figures(self, table: pd.DataFrame, training: Mapping[str, Any]) -> dict[str, Any]:
        """Every figure of the out-of-fold predictions, with the name of their `split`."""

    @abstractmethod
    def figures(
        self, scored: S, records: Sequence[Record], threshold: float | None
    ) -> dict[str, Any]:
        """Every figure of the predictions. `records` also has those that the task left out."""

    @abstractmethod
    def table(self, scored: S) -> pd.DataFrame:
        """The predictions as users get them."""
