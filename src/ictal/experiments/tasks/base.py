"""What tuning, training and evaluation ask of a task."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Generic, TypeVar

import numpy as np
import pandas as pd

from ictal.core.cache import Cache
from ictal.corpora.corpus import Event
from ictal.dataset.records import Record, Selection, corpus_names
from ictal.dataset.splits import Fold, Split, folds_digest
from ictal.detector.bundle import Manifest
from ictal.experiments.runs import TrainingSummary
from ictal.experiments.settings import Experiment
from ictal.features.preprocessing import Preprocessing
from ictal.models.base import Predictor
from ictal.scoring.evaluation import PooledMetrics
from ictal.scoring.results import ChosenThreshold, Metrics, PatientCounts
from ictal.training.datasets import WindowDataset

P = TypeVar("P")
"""A task's predictions for some recordings."""


@dataclass(frozen=True)
class Task(ABC, Generic[P]):
    """An experiment's task. Unless a method says otherwise, `records` are the development set."""

    experiment: Experiment

    # Data

    @abstractmethod
    def why_not_trainable(self, records: Sequence[Record], split: Split, key: str) -> str | None:
        """Say why the recordings cannot train the experiment, whose key in the params is given."""

    def seizures(self, records: Sequence[Record]) -> list[tuple[Record, Event]]:
        """List the recorded seizures that it learns from."""
        return [(record, event) for record in records for event in record.recorded_seizures]

    def undefined_metrics(self, records: Sequence[Record]) -> dict[str, str]:
        """Return the metrics that the recordings are not enough for, each with the reason."""
        return {}

    @abstractmethod
    def dataset(self, data: Path, cache: Cache) -> WindowDataset:
        """Return what reads the experiment's windows, given the folder of the corpora."""

    # Folds

    @abstractmethod
    def folds(self, records: Sequence[Record], split: Split) -> Sequence[Fold[Selection]]:
        """Return the folds to train and score."""

    @abstractmethod
    def inner_folds(
        self, records: Sequence[Record], fold: Fold[Selection], count: int
    ) -> Sequence[Fold[Selection]]:
        """Return folds within a fold's training side, for a nested search."""

    def folds_digest(self, records: Sequence[Record], split: Split) -> str:
        """Digest who is in which fold. It is the same for every model of one task and split."""
        return folds_digest(self.folds(records, split))

    # Predictions

    @abstractmethod
    def predict(
        self, records: Sequence[Record], raw: np.ndarray, threshold: ChosenThreshold | None
    ) -> P:
        """Turn what the dataset scored for any recordings into predictions."""

    @property
    def fixed_threshold(self) -> ChosenThreshold | None:
        """The threshold that the settings give, as those of a bundle do."""
        return None

    def fold_threshold(
        self, validation: Sequence[Record], raw: np.ndarray
    ) -> ChosenThreshold | None:
        """Choose a fold's threshold, from the raw scores of its validation recordings."""
        return None

    def final_threshold(self, out_of_fold: P) -> ChosenThreshold | None:
        """Choose the bundle's threshold, from the predictions of all folds."""
        return None

    @abstractmethod
    def join(self, folds: Sequence[P]) -> P:
        """Put the predictions of some folds together."""

    @abstractmethod
    def table(self, predictions: P) -> pd.DataFrame:
        """Return the predictions as users get them."""

    @abstractmethod
    def fold_of_rows(self, folds: Sequence[P]) -> np.ndarray:
        """Return the index of the fold behind each row of the joined predictions."""

    # Metrics

    @abstractmethod
    def pool(self, predictions: P) -> PooledMetrics[PatientCounts]:
        """Compute the metrics alone, as a search and a fold's summary need them."""

    @abstractmethod
    def evaluate(
        self,
        predictions: P,
        records: Sequence[Record],
        threshold: ChosenThreshold | None,
        split: str,
    ) -> Metrics:
        """Compute all metrics. `records` also has those that the task could not use."""

    @abstractmethod
    def evaluate_folds(
        self,
        records: Sequence[Record],
        out_of_fold: pd.DataFrame,
        training: TrainingSummary,
        split: Split,
    ) -> Metrics:
        """Compute all cross-validated metrics, from a run's stored predictions."""

    # The bundle

    @abstractmethod
    def manifest(self, records: Sequence[Record], threshold: ChosenThreshold | None) -> Manifest:
        """Describe the bundle of a model that was trained on these recordings."""

    def _manifest(self, records: Sequence[Record], **own: object) -> Manifest:
        keys = (*Preprocessing.model_fields, "task", "model")
        shared = {key: getattr(self.experiment, key) for key in keys}
        trained = self.experiment.trained_on(records)
        return Manifest.model_validate(shared | own | {"trained_on": corpus_names(trained)})

    @staticmethod
    @abstractmethod
    def serve(
        manifest: Manifest,
        predictor: Predictor,
        signal: np.ndarray,
        sfreq: float,
        ch_names: Sequence[str],
    ) -> pd.DataFrame:
        """Apply a bundle to microvolts of shape (channels, samples), as its MLflow model does."""
