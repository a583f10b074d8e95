"""Seizure types: a seizure gets the class with the highest mean probability over its windows."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from ictal.core.cache import Cache
from ictal.corpora.corpus import Event
from ictal.dataset.classes import (
    Grouping,
    Seizure,
    class_codes,
    class_names,
    classed,
    why_not_classifiable,
)
from ictal.dataset.records import Record, Selection, of_seizure_corpora
from ictal.dataset.reviewed import why_favoured
from ictal.dataset.splits import Fold, Split, folds_by_patient, folds_by_seizure, thin_classes
from ictal.detector.bundle import Manifest
from ictal.detector.classifier import Classifier
from ictal.detector.detection import timed_table
from ictal.experiments.runs import TrainingSummary
from ictal.experiments.tasks.base import Task
from ictal.models.base import Predictor
from ictal.scoring.evaluation import PooledMetrics, evaluate_classes, pool_classes
from ictal.scoring.results import (
    ChosenThreshold,
    ClassCounts,
    ClassificationMetrics,
    TrainingWindows,
)
from ictal.training.datasets import SeizureDataset


@dataclass(frozen=True)
class ClassScores:
    """A classifier's output for some seizures."""

    seizures: list[Seizure]
    scores: np.ndarray
    """Each seizure's mean probabilities, and its windows' votes: (seizures, 2, classes)."""


class Classification(Task[ClassScores]):
    """Giving labelled seizures a class, with folds by patient or, if leaky, by seizure."""

    @property
    def _classes(self) -> Grouping:
        assert self.experiment.classes
        return self.experiment.classes

    @property
    def _columns(self) -> list[str]:
        names = class_names(self._classes)
        return [f"{kind}_{name}" for kind in ("p", "windows") for name in names]

    def why_not_trainable(self, records: Sequence[Record], split: Split, key: str) -> str | None:
        reason = why_not_classifiable(records, self._classes)
        return reason and f"{key}.classes: {reason} Label the types, or group them otherwise."

    def seizures(self, records: Sequence[Record]) -> list[tuple[Record, Event]]:
        return [(one.record, one.event) for one in classed(records, self._classes)]

    def dataset(self, data: Path, cache: Cache) -> SeizureDataset:
        return SeizureDataset(self.experiment, self._classes, data, cache)

    def _folds(self, records: Sequence[Record], count: int, seed: int) -> Sequence[Fold[Selection]]:
        seizures, leaky = classed(records, self._classes), self.experiment.leaky_split
        if leaky:
            return folds_by_seizure(seizures, leaky.folds, seed if leaky.shuffle else None)
        return folds_by_patient(seizures, count, seed)

    def folds(self, records: Sequence[Record], split: Split) -> Sequence[Fold[Selection]]:
        return self._folds(records, len(split.folds), split.seed)

    def inner_folds(
        self, records: Sequence[Record], fold: Fold[Selection], count: int
    ) -> Sequence[Fold[Selection]]:
        return self._folds(fold.train.select(records), min(count, max(len(fold.train), 2)), 0)

    def predict(
        self, records: Sequence[Record], raw: np.ndarray, threshold: ChosenThreshold | None
    ) -> ClassScores:
        return ClassScores(classed(records, self._classes), raw)

    def join(self, folds: Sequence[ClassScores]) -> ClassScores:
        seizures = [seizure for fold in folds for seizure in fold.seizures]
        return ClassScores(seizures, np.concatenate([fold.scores for fold in folds]))

    def table(self, predictions: ClassScores) -> pd.DataFrame:
        """Return a row for each seizure: its `label`, what was `predicted`, and the scores."""
        seizures, names = predictions.seizures, np.array(class_names(self._classes))
        columns = predictions.scores.reshape(len(seizures), -1).T
        return timed_table(
            np.array([seizure.span for seizure in seizures]),
            seizure=np.array([seizure.id for seizure in seizures]),
            recording=np.array([seizure.record.id for seizure in seizures]),
            patient=np.array([seizure.record.patient for seizure in seizures]),
            label=names[[seizure.label for seizure in seizures]],
            predicted=names[predictions.scores[:, 0].argmax(axis=1)],
            **dict(zip(self._columns, columns, strict=True)),
        )

    def fold_of_rows(self, folds: Sequence[ClassScores]) -> np.ndarray:
        return np.arange(len(folds)).repeat([len(fold.seizures) for fold in folds])

    def pool(self, predictions: ClassScores) -> PooledMetrics[ClassCounts]:
        return pool_classes(predictions.seizures, predictions.scores)

    def evaluate(
        self,
        predictions: ClassScores,
        records: Sequence[Record],
        threshold: ChosenThreshold | None,
        split: str,
    ) -> ClassificationMetrics:
        seizures, scores = predictions.seizures, predictions.scores
        records = of_seizure_corpora(records)
        found = evaluate_classes(records, seizures, scores, self._classes, split=split)
        return found.replace(remarks=[*found.remarks, *why_favoured(records)])

    def evaluate_folds(
        self,
        records: Sequence[Record],
        out_of_fold: pd.DataFrame,
        training: TrainingSummary,
        split: Split,
    ) -> ClassificationMetrics:
        by_id = {seizure.id: seizure for seizure in classed(records, self._classes)}
        scores = out_of_fold[self._columns].to_numpy(float).reshape(len(out_of_fold), 2, -1)
        predictions = ClassScores([by_id[name] for name in out_of_fold["seizure"]], scores)
        leaky, counts = bool(self.experiment.leaky_split), [f.windows for f in training.folds]
        words = f"{len(counts)} folds by {'seizure (leaky)' if leaky else 'patient'}"
        found = self.evaluate(predictions, records, None, words)
        remarks = list(found.remarks)
        if not leaky:
            fold_of = dict(zip(out_of_fold["patient"], out_of_fold["fold"], strict=True))
            remarks += thin_classes(list(by_id.values()), self._classes, fold_of)
        # Each seizure is trained on in every fold but one.
        if too_short := sum(count.too_short for count in counts) // (len(counts) - 1):
            remarks.append(SeizureDataset.TOO_SHORT.format(too_short))
        largest, capped_at = max(counts, key=lambda count: count.available), None
        if largest.drawn and largest.drawn < largest.available:
            capped_at = largest.drawn
            remarks.append(
                f"The largest fold trained on {capped_at} of its {largest.available} windows, as "
                "the sampler and training.max_gb allow. All windows are scored."
            )
        windows = TrainingWindows(too_short=too_short, capped_at=capped_at)
        return found.replace(leaky=leaky, windows=windows, remarks=remarks)

    def manifest(self, records: Sequence[Record], threshold: ChosenThreshold | None) -> Manifest:
        codes = class_codes(classed(records, self._classes), self._classes)
        return self._manifest(records, postprocess=None, classes=codes)

    @staticmethod
    def serve(
        manifest: Manifest,
        predictor: Predictor,
        signal: np.ndarray,
        sfreq: float,
        ch_names: Sequence[str],
    ) -> pd.DataFrame:
        """Take the whole signal as one seizure, and return one row."""
        return Classifier(manifest, predictor).classify(signal, sfreq=sfreq, ch_names=ch_names)
