"""Detection: each patient is scored by a model and a threshold that never saw them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce
from operator import or_
from pathlib import Path

import numpy as np
import pandas as pd

from ictal.core.cache import Cache
from ictal.core.messages import IctalError, counted
from ictal.dataset.records import (
    NO_LABEL,
    Patients,
    Record,
    Selection,
    corpus_names,
    of_seizure_corpora,
    totals,
)
from ictal.dataset.reviewed import why_favoured
from ictal.dataset.splits import (
    Fold,
    Split,
    SplitSettings,
    folds_by_window,
    folds_digest,
    make_folds,
    seizures_by_patient,
)
from ictal.detector.bundle import Manifest
from ictal.detector.detection import timed_table
from ictal.detector.detector import Detector
from ictal.experiments.runs import TrainingSummary
from ictal.experiments.tasks.base import Task
from ictal.models.base import Predictor
from ictal.scoring.evaluation import (
    PooledMetrics,
    evaluate_detections,
    pool_detections,
    undefined_metrics,
)
from ictal.scoring.metrics import ranked
from ictal.scoring.postprocess import PostProcess
from ictal.scoring.reference import Reference
from ictal.scoring.results import ChosenThreshold, DetectionCounts, DetectionMetrics, Excluded
from ictal.training.datasets import RecordingDataset

_FEWEST_FOR_NESTING = 3
_BY_AMPLIFIER = (
    "With no `copies`, a model can know the background corpora by their amplifiers, so few false "
    "alarms there may say little."
)


@dataclass(frozen=True)
class Seconds:
    """A score and an event flag for each second of some recordings, end to end."""

    records: list[Record]
    scores: np.ndarray
    flags: np.ndarray


class Detection(Task[Seconds]):
    """Finding seizures in whole recordings, with folds by patient."""

    def why_not_trainable(self, records: Sequence[Record], split: Split, key: str) -> str | None:
        task, targets = self.experiment.task_spec, self.experiment.targets
        if not self.experiment.usable(records):
            return f"{key} is of the task {task.name}, but no recording has {task.needs}."
        with_seizures = {record.patient for record in records if record.seizures}
        if all(with_seizures & side.ids for fold in split.folds for side in fold.sides):
            return None
        return (
            f"split.targets: {counted(len(with_seizures), 'patient')} outside the test set had "
            f"{' or '.join(targets)} seizures, and a part of a fold has none of them. Set it to "
            f"[{', '.join(targets)}], so that the folds are balanced in them, or choose other "
            "targets."
        )

    def undefined_metrics(self, records: Sequence[Record]) -> dict[str, str]:
        return undefined_metrics(Reference(self.experiment.usable(records)))

    def dataset(self, data: Path, cache: Cache) -> RecordingDataset:
        return RecordingDataset(self.experiment, data, cache)

    def _patient_folds(self, records: Sequence[Record], split: Split) -> list[Fold[Patients]]:
        if not self._has_own_folds(records):
            return split.folds
        settings = SplitSettings(folds=len(split.folds), seed=split.seed)
        return make_folds(self.experiment.task_spec.usable(records), settings)

    def _has_own_folds(self, records: Sequence[Record]) -> bool:
        main = of_seizure_corpora(records)
        return len(self.experiment.usable(main)) < len(main)

    def folds(self, records: Sequence[Record], split: Split) -> Sequence[Fold[Selection]]:
        folds = self._patient_folds(records, split)
        if self.experiment.learns:
            return folds
        # With no weights to overfit, the threshold is chosen on all training patients.
        return [replace(fold, validation=fold.train | fold.validation) for fold in folds]

    def folds_digest(self, records: Sequence[Record], split: Split) -> str:
        return folds_digest(self._patient_folds(records, split))

    def inner_folds(
        self, records: Sequence[Record], fold: Fold[Selection], count: int
    ) -> list[Fold[Patients]]:
        training = self.experiment.usable((fold.train | fold.validation).select(records))
        seizures = seizures_by_patient(training)
        if (found := sum(number > 0 for number in seizures.values())) < _FEWEST_FOR_NESTING:
            raise IctalError(
                f"A nested search needs {_FEWEST_FOR_NESTING} patients with seizures in each "
                f"fold's training part, and one has {found}. Add patients, or set search.nested "
                "to false."
            )
        count = min(max(count, _FEWEST_FOR_NESTING), found)
        return make_folds(training, SplitSettings(folds=count))

    def _chain(self, threshold: ChosenThreshold | None) -> PostProcess:
        assert threshold is not None
        return self.experiment.chain.at(threshold.value)

    def predict(
        self, records: Sequence[Record], raw: np.ndarray, threshold: ChosenThreshold | None
    ) -> Seconds:
        usable, chain = self.experiment.usable(records), self._chain(threshold)
        timeline = Reference(usable).timeline
        scores = chain.scores(raw, timeline)
        return Seconds(usable, scores, chain.flags(scores, timeline))

    @property
    def fixed_threshold(self) -> ChosenThreshold | None:
        return self.experiment.chain.fixed

    def fold_threshold(self, validation: Sequence[Record], raw: np.ndarray) -> ChosenThreshold:
        reference, chain = Reference(self.experiment.usable(validation)), self.experiment.chain
        return chain.choose(reference, chain.scores(raw, reference.timeline))

    def final_threshold(self, out_of_fold: Seconds) -> ChosenThreshold:
        reference = Reference(out_of_fold.records)
        return self.experiment.chain.choose(reference, out_of_fold.scores)

    def join(self, folds: Sequence[Seconds]) -> Seconds:
        return Seconds(
            [record for fold in folds for record in fold.records],
            np.concatenate([fold.scores for fold in folds]),
            np.concatenate([fold.flags for fold in folds]),
        )

    def table(self, predictions: Seconds) -> pd.DataFrame:
        """Return a row for each second: whose it is, its `label`, `score` and `event` flag."""
        records = predictions.records
        reference = Reference(records)
        owner = np.repeat(np.arange(len(records)), np.diff(reference.bounds))
        return timed_table(
            reference.timeline.spans(),
            recording=pd.Categorical.from_codes(owner, [record.id for record in records]),
            patient=pd.Categorical.from_codes(reference.patient_of[owner], reference.patients),
            label=reference.labels,
            score=predictions.scores,
            event=predictions.flags,
        )

    def fold_of_rows(self, folds: Sequence[Seconds]) -> np.ndarray:
        return np.arange(len(folds)).repeat([len(fold.scores) for fold in folds])

    def pool(self, predictions: Seconds) -> PooledMetrics[DetectionCounts]:
        reference, wanted = Reference(predictions.records), self.experiment.task_spec.metrics
        return pool_detections(reference, ranked(predictions.scores), predictions.flags, wanted)

    def evaluate(
        self,
        predictions: Seconds,
        records: Sequence[Record],
        threshold: ChosenThreshold | None,
        split: str,
    ) -> DetectionMetrics:
        return self._evaluate(predictions, records, threshold, split, by_fold=False)

    def _evaluate(
        self,
        predictions: Seconds,
        records: Sequence[Record],
        threshold: ChosenThreshold | None,
        split: str,
        *,
        by_fold: bool,
    ) -> DetectionMetrics:
        task, scored = self.experiment.task_spec, {record.id for record in predictions.records}
        unread = [record for record in records if record.background and record.id not in scored]
        if count := sum(len(record.timeline) for record in unread):
            blank = Seconds(unread, np.full(count, np.nan, np.float32), np.zeros(count, bool))
            predictions = Detection.join(self, [predictions, blank])
        electrodes = {end for pair in self.experiment.montage.names for end in pair.split("-")}
        found = evaluate_detections(
            Reference(predictions.records),
            predictions.scores,
            predictions.flags,
            self._chain(threshold),
            split=split,
            channels=len(electrodes) or 19,
            wanted=task.metrics,
            by_fold=by_fold,
        )
        for remark in why_favoured(records):
            found = _remarked(found, remark)
        if unscored_s := int(np.isnan(predictions.scores).sum()):
            found = _remarked(found, f"Unscored, so counted as raising no alarm: {unscored_s} s.")
        if unread:
            what = f"{counted(len(unread), 'recording')} of {corpus_names(unread)}"
            found = _remarked(found, f"Unscored for lack of channels: {what}.")
        if unused := len(records) - len(predictions.records):
            seizures = totals(records)["seizures"] - found.data.seizures
            data = found.data.replace(excluded=Excluded(recordings=unused, seizures=seizures))
            what = f"{counted(unused, 'recording')} with {counted(seizures, 'seizure')}"
            found = _remarked(
                found.replace(data=data), f"Excluded for lack of {task.needs}: {what}."
            )
        return found

    def evaluate_folds(
        self,
        records: Sequence[Record],
        out_of_fold: pd.DataFrame,
        training: TrainingSummary,
        split: Split,
    ) -> DetectionMetrics:
        scored = recordings_in(out_of_fold, records)
        seconds = Seconds(scored, out_of_fold["score"].to_numpy(), out_of_fold["event"].to_numpy())
        kind = "by patient" if self._has_own_folds(records) else split.kind
        words = f"{len(training.folds)} folds {kind}"
        found = self._evaluate(seconds, records, training.threshold, words, by_fold=True)
        trained_on = self.experiment.trained_on(scored) if self.experiment.learns else ()
        if any(record.background for record in trained_on) and not self.experiment.copies:
            found = _remarked(found, _BY_AMPLIFIER)
        teacher = self.experiment.training.teacher(self.experiment)
        if teacher and (alone := sum(not teacher.montage.suits(r.channels) for r in scored)):
            return _remarked(
                found,
                f"In the second phase only, having no EEG to teach with: {alone} of {len(scored)} "
                "recordings.",
            )
        return found

    def manifest(self, records: Sequence[Record], threshold: ChosenThreshold | None) -> Manifest:
        return self._manifest(records, postprocess=self._chain(threshold).steps)

    @staticmethod
    def serve(
        manifest: Manifest,
        predictor: Predictor,
        signal: np.ndarray,
        sfreq: float,
        ch_names: Sequence[str],
    ) -> pd.DataFrame:
        """Return a row for each second."""
        return Detector(manifest, predictor).detect(signal, sfreq=sfreq, ch_names=ch_names).scores


class LeakyDetection(Detection):
    """Detection with windows assigned to folds at random, so every patient is on both sides.

    Each fold scores every second, and only the seconds of its own windows keep their labels.
    """

    def folds(self, records: Sequence[Record], split: Split) -> Sequence[Fold[Selection]]:
        assert self.experiment.leaky_split
        return folds_by_window(self.experiment.leaky_split.folds, self.experiment.stride_s)

    def folds_digest(self, records: Sequence[Record], split: Split) -> str:
        return folds_digest(self.folds(records, split))

    def join(self, folds: Sequence[Seconds]) -> Seconds:
        owner, rows = self.fold_of_rows(folds), np.arange(len(folds[0].scores))
        groups = reduce(or_, filter(None, (fold.records[0].window_groups for fold in folds)))
        partial = groups if len(groups) < groups.total else None
        return Seconds(
            [replace(record, window_groups=partial) for record in folds[0].records],
            np.stack([fold.scores for fold in folds])[owner, rows],
            np.stack([fold.flags for fold in folds])[owner, rows],
        )

    def fold_of_rows(self, folds: Sequence[Seconds]) -> np.ndarray:
        return np.argmax([Reference(fold.records).labels != NO_LABEL for fold in folds], axis=0)

    def pool(self, predictions: Seconds) -> PooledMetrics[DetectionCounts]:
        found = super().pool(predictions)
        if not predictions.records[0].window_groups:
            return found
        hidden = dict.fromkeys(self.undefined_metrics(predictions.records))
        return replace(found, metrics=found.metrics | hidden)  # Scattered windows make no events.

    def evaluate_folds(
        self,
        records: Sequence[Record],
        out_of_fold: pd.DataFrame,
        training: TrainingSummary,
        split: Split,
    ) -> DetectionMetrics:
        found = super().evaluate_folds(records, out_of_fold, training, split)
        return found.replace(split=f"{len(training.folds)} folds by window (leaky)", leaky=True)


def recordings_in(table: pd.DataFrame, records: Sequence[Record]) -> list[Record]:
    """Return the recordings that a table of predictions covers, in the order of its rows."""
    by_id = {record.id: record for record in records}
    return [by_id[name] for name in table["recording"].unique()]


def _remarked(found: DetectionMetrics, remark: str) -> DetectionMetrics:
    return found.replace(remarks=[*found.remarks, remark])
