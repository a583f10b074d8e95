"""Detection: each patient is scored by a model and a threshold that never saw them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ictal.core.errors import IctalError
from ictal.dataset.record import Record
from ictal.dataset.splits import Fold, Split, SplitSettings, make_folds, seizures_by_patient
from ictal.detector.detector import timed_table
from ictal.experiments.bench import FoldFit
from ictal.experiments.tasks.base import ScoredFold, Task
from ictal.scoring import evaluation
from ictal.scoring.postprocess import Choice, PostProcess
from ictal.scoring.reference import Reference


@dataclass(frozen=True)
class Seconds:
    """Scores and flags for each second of some recordings, end to end."""

    records: list[Record]
    scores: np.ndarray
    flags: np.ndarray


class Detecting(Task[Seconds]):
    def folds(self, split: Split) -> list[Fold]:
        return split.folds

    def inner_folds(self, fold: Fold, count: int) -> list[Fold]:
        seizures = seizures_by_patient(self.bench.of(fold.fit + fold.holdout))
        ill = sum(number > 0 for number in seizures.values())
        if ill < 3:
            raise IctalError(
                "A nested search needs 3 patients with seizures in each fold's training part, and "
                f"one has {ill}. Add patients, or set search.nested to false."
            )
        return make_folds(seizures, SplitSettings(folds=min(max(count, 3), ill)))

    def score_fold(self, fold: Fold, fit: FoldFit) -> ScoredFold[Seconds]:
        holdout, chain = Reference(self.bench.of(fold.holdout)), self.experiment.chain
        threshold = chain.choose(holdout, chain.scores(fit.holdout, holdout.timeline))
        scored = self.decide(self.bench.of(fold.scored), fit.scored, threshold.value)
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
        return self.experiment.chain.choose(Reference(pooled.records), pooled.scores)

    def manifest(self, threshold: Choice | None) -> dict[str, Any]:
        assert threshold is not None
        return {"postprocess": self._chain(threshold.value).steps}

    def headline(self, scored: Seconds) -> dict[str, Any]:
        return evaluation.headline(Reference(scored.records), scored.scores, scored.flags)

    def unborne(self, pooled: Seconds) -> list[str]:
        return list(evaluation.unborne(Reference(pooled.records)))

    def cv_figures(self, table: pd.DataFrame, training: Mapping[str, Any]) -> dict[str, Any]:
        by_id = {record.id: record for record in self.bench.records}
        records = [by_id[name] for name in table["recording"].unique()]
        scored = Seconds(records, table["score"].to_numpy(), table["event"].to_numpy())
        split = f"{len(training['folds'])} folds by patient"
        return {"split": split} | self.figures(scored, records, training["threshold"]["value"])

    def figures(
        self, scored: Seconds, records: Sequence[Record], threshold: float | None
    ) -> dict[str, Any]:
        electrodes = {end for pair in self.experiment.montage.names for end in pair.split("-")}
        chain, channels = self._chain(threshold), len(electrodes) or 19
        return evaluation.evaluate(
            Reference(scored.records), scored.scores, scored.flags, chain, channels
        )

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
