"""Detection: each patient is scored by a model and a threshold that never saw them."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ictal.core.messages import IctalError, counted
from ictal.dataset.records import NO_LABEL, Lots, Record, totals
from ictal.dataset.splits import (
    Fold,
    Split,
    SplitSettings,
    folds_by_window,
    make_folds,
    seizures_by_patient,
)
from ictal.detector.detection import timed_table
from ictal.experiments.crossval import FoldFit
from ictal.experiments.tasks.base import ScoredFold, Task
from ictal.scoring import detection
from ictal.scoring.metrics import ranked
from ictal.scoring.postprocess import Choice, PostProcess
from ictal.scoring.reference import Reference
from ictal.scoring.tasks import TASKS


@dataclass(frozen=True)
class Seconds:
    """Scores and flags for each second of some recordings, end to end."""

    records: list[Record]
    scores: np.ndarray
    flags: np.ndarray


class Detecting(Task[Seconds]):
    def _of(self, names: Collection[str]) -> list[Record]:
        return self.experiment.reads(self.trainer.of(names))

    @property
    def _metrics(self) -> Collection[str]:
        return TASKS[self.experiment.task].metrics

    def folds(self, split: Split) -> list[Fold]:
        folds, used = split.folds, self.experiment.reads(self.trainer.records)
        if len(used) < len(self.trainer.records):
            settings = SplitSettings(folds=len(folds), seed=split.seed)
            folds = make_folds(seizures_by_patient(used), settings)
        if self.experiment.model.LEARNS:
            return folds
        # No score of a rule flatters it, so the whole training part can choose its threshold.
        return [replace(fold, holdout=sorted(fold.fit + fold.holdout)) for fold in folds]

    def inner_folds(self, fold: Fold, count: int) -> list[Fold]:
        seizures = seizures_by_patient(self._of(fold.fit + fold.holdout))
        ill = sum(number > 0 for number in seizures.values())
        if ill < 3:
            raise IctalError(
                "A nested search needs 3 patients with seizures in each fold's training part, and "
                f"one has {ill}. Add patients, or set search.nested to false."
            )
        return make_folds(seizures, SplitSettings(folds=min(max(count, 3), ill)))

    def score_fold(self, fold: Fold, fit: FoldFit) -> ScoredFold[Seconds]:
        holdout, chain = Reference(self._of(fold.holdout)), self.experiment.chain
        threshold = chain.choose(holdout, ranked(chain.scores(fit.holdout, holdout.timeline)))
        scored = self.decide(self._of(fold.scored), fit.scored, threshold.value)
        return ScoredFold(scored, fit, threshold)

    def _chain(self, threshold: float | None) -> PostProcess:
        assert threshold is not None
        return self.experiment.chain.at(threshold)

    def decide(
        self, records: Sequence[Record], raw: np.ndarray, threshold: float | None
    ) -> Seconds:
        chain, timeline = self._chain(threshold), Reference(records).timeline
        scores = chain.scores(raw, timeline)
        return Seconds(list(records), scores, chain.flags(scores, timeline))

    def join(self, parts: Sequence[Seconds]) -> Seconds:
        return Seconds(
            [record for part in parts for record in part.records],
            np.concatenate([part.scores for part in parts]),
            np.concatenate([part.flags for part in parts]),
        )

    def threshold(self, pooled: Seconds) -> Choice:
        return self.experiment.chain.choose(Reference(pooled.records), ranked(pooled.scores))

    def manifest(self, threshold: Choice | None) -> dict[str, Any]:
        assert threshold is not None
        return {"postprocess": self._chain(threshold.value).steps}

    def headline(self, scored: Seconds) -> dict[str, Any]:
        reference = Reference(scored.records)
        return detection.headline(reference, ranked(scored.scores), scored.flags, self._metrics)

    def unborne(self, pooled: Seconds) -> list[str]:
        return list(detection.unborne(Reference(pooled.records)))

    def cv_figures(self, table: pd.DataFrame, training: Mapping[str, Any]) -> dict[str, Any]:
        by_id = {record.id: record for record in self.trainer.records}
        records = [by_id[name] for name in table["recording"].unique()]
        scored = Seconds(records, table["score"].to_numpy(), table["event"].to_numpy())
        found = self.figures(scored, self.trainer.records, training["threshold"]["value"])
        teacher = self.experiment.training.teacher(self.experiment)
        if teacher and (alone := sum(not teacher.montage.suits(r.channels) for r in records)):
            found.setdefault("remarks", []).append(
                f"In the second phase only, having no EEG to teach with: {alone} of "
                f"{len(records)} recordings."
            )
        return self.split_named(len(training["folds"])) | found

    def split_named(self, folds: int) -> dict[str, Any]:
        return {"split": f"{folds} folds by patient"}

    def figures(
        self, scored: Seconds, records: Sequence[Record], threshold: float | None
    ) -> dict[str, Any]:
        electrodes = {end for pair in self.experiment.montage.names for end in pair.split("-")}
        chain, channels = self._chain(threshold), len(electrodes) or 19
        reference, scores = Reference(scored.records), ranked(scored.scores)
        found = detection.evaluate(reference, scores, scored.flags, chain, channels, self._metrics)
        if unjudged := int(np.isnan(scored.scores).sum()):
            found["remarks"] = [f"Not judged, so counted as raising no alarm: {unjudged} s."]
        if aside := len(records) - len(scored.records):
            seizures = totals(records)["seizures"] - found["data"]["seizures"]
            found["data"]["set_aside"] = {"recordings": aside, "seizures": seizures}
            what = f"{counted(aside, 'recording')} with {counted(seizures, 'seizure')}"
            found.setdefault("remarks", []).append(f"Set aside, having no ECG: {what}.")
        return found

    def table(self, scored: Seconds) -> pd.DataFrame:
        """A row for each second: whose it is, its `label`, `score` and `event` flag."""
        reference = Reference(scored.records)
        owner = np.repeat(np.arange(len(scored.records)), np.diff(reference.bounds))
        return timed_table(
            reference.timeline.spans(),
            recording=pd.Categorical.from_codes(owner, [record.id for record in scored.records]),
            patient=pd.Categorical.from_codes(reference.patient_of[owner], reference.patients),
            label=reference.labels,
            score=scored.scores,
            event=scored.flags,
        )


class Leaking(Detecting):
    """Each fold scores every second, and only those of its own lots keep their labels."""

    def folds(self, split: Split) -> list[Fold]:
        assert self.experiment.leaky_split
        return folds_by_window(self.experiment.leaky_split.folds, self.experiment.stride_s)

    def join(self, parts: Sequence[Seconds]) -> Seconds:
        owner, rows = _owners(parts), np.arange(len(parts[0].scores))
        held = [part.records[0].lots for part in parts]
        lots = Lots.named([name for own in held if own for name in own.names])
        lots = lots if lots and len(lots.kept) < lots.total else None
        return Seconds(
            [replace(record, lots=lots) for record in parts[0].records],
            np.stack([part.scores for part in parts])[owner, rows],
            np.stack([part.flags for part in parts])[owner, rows],
        )

    def fold_numbers(self, folds: Sequence[ScoredFold[Seconds]]) -> np.ndarray:
        return _owners([fold.scored for fold in folds]).astype(np.int16) + 1

    def headline(self, scored: Seconds) -> dict[str, Any]:
        found = super().headline(scored)
        if scored.records[0].lots:  # Scattered windows make no events.
            found["metrics"] |= dict.fromkeys(self.unborne(scored))
        return found

    def split_named(self, folds: int) -> dict[str, Any]:
        return {"split": f"{folds} folds by window (leaky)", "leaky": True}


def _owners(parts: Sequence[Seconds]) -> np.ndarray:
    return np.argmax([Reference(part.records).labels != NO_LABEL for part in parts], axis=0)
