"""Seizure types: a seizure gets the class with the highest mean probability over its windows."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ictal.core.digest import digest
from ictal.dataset.classes import Grouping, Seizure, class_codes, class_names, classed, left_out
from ictal.dataset.records import Record, corpus_names, data_digest
from ictal.dataset.splits import Fold, Split, folds_by_patient, folds_by_seizure, thin_classes
from ictal.detector.detection import timed_table
from ictal.experiments.crossval import FoldFit
from ictal.experiments.tasks.base import ScoredFold, Task
from ictal.report.markdown import LABELS, why_not_above_baselines
from ictal.scoring import classification
from ictal.scoring.postprocess import Choice
from ictal.scoring.tasks import CLASSIFYING
from ictal.training.datasets import SeizureFeed


@dataclass(frozen=True)
class Answers:
    seizures: list[Seizure]
    values: np.ndarray
    """Each seizure's mean probabilities, and its windows' votes: (seizures, 2, classes)."""


class Classifying(Task[Answers]):
    @property
    def _classes(self) -> Grouping:
        assert self.experiment.classes
        return self.experiment.classes

    @property
    def _columns(self) -> list[str]:
        return [
            f"{kind}_{name}" for kind in ("p", "windows") for name in class_names(self._classes)
        ]

    def _folds(self, records: Sequence[Record], count: int, seed: int) -> list[Fold]:
        seizures, leaky = classed(records, self._classes), self.experiment.leaky_split
        if leaky:
            return folds_by_seizure(seizures, leaky.folds)
        return folds_by_patient(seizures, count, seed)

    def folds(self, split: Split) -> list[Fold]:
        return self._folds(self.trainer.records, len(split.folds), split.seed)

    def inner_folds(self, fold: Fold, count: int) -> list[Fold]:
        return self._folds(self.trainer.of(fold.fit), min(count, max(len(fold.fit), 2)), 0)

    def score_fold(self, fold: Fold, fit: FoldFit) -> ScoredFold[Answers]:
        return ScoredFold(self.decide(self.trainer.of(fold.scored), fit.scored, None), fit, None)

    def decide(
        self, records: Sequence[Record], raw: np.ndarray, threshold: float | None
    ) -> Answers:
        return Answers(classed(records, self._classes), raw)

    def join(self, parts: Sequence[Answers]) -> Answers:
        seizures = [seizure for part in parts for seizure in part.seizures]
        return Answers(seizures, np.concatenate([part.values for part in parts]))

    def threshold(self, pooled: Answers) -> None:
        return None

    def manifest(self, threshold: Choice | None) -> dict[str, Any]:
        codes = class_codes(classed(self.trainer.records, self._classes), self._classes)
        return {"postprocess": None, "classes": codes}

    def headline(self, scored: Answers) -> dict[str, Any]:
        return classification.headline(scored.seizures, scored.values)

    def cv_figures(self, table: pd.DataFrame, training: Mapping[str, Any]) -> dict[str, Any]:
        records, folds = self.trainer.records, training["folds"]
        by_id = {seizure.id: seizure for seizure in classed(records, self._classes)}
        values = table[self._columns].to_numpy(float).reshape(len(table), 2, -1)
        found = self.figures(Answers([by_id[i] for i in table["seizure"]], values), records, None)
        leaky = bool(self.experiment.leaky_split)
        if not leaky:
            fold_of = dict(zip(table["patient"], table["fold"], strict=True))
            found["remarks"] += thin_classes(list(by_id.values()), self._classes, fold_of)
        counts = [fold["windows"] for fold in folds]
        if short := sum(count["too_short"] for count in counts) // (len(folds) - 1):
            found["remarks"].append(SeizureFeed.TOO_SHORT.format(short))
        fullest = max(counts, key=lambda count: count["whole"])
        windows = {"too_short": short, "capped_at": None}
        if (drawn := fullest["drawn"]) and drawn < fullest["whole"]:
            windows["capped_at"] = drawn
            found["remarks"].append(
                f"The largest fold trained on {drawn} of its {fullest['whole']} windows, as the "
                "sampler and training.max_gb allow. All windows are scored."
            )
        split = f"{len(folds)} folds by {'seizure (leaky)' if leaky else 'patient'}"
        return {"split": split, "leaky": leaky, "windows": windows} | found

    def figures(
        self, scored: Answers, records: Sequence[Record], threshold: float | None
    ) -> dict[str, Any]:
        seizures, classes = scored.seizures, self._classes
        seconds = sum(s.record.timeline.recorded_s(np.array(s.span)) for s in seizures)
        data = {
            "corpus": corpus_names(records),
            "digest": digest(data_digest(records), classes),
            "patients": len({seizure.record.patient for seizure in seizures}),
            "seizures": len(seizures),
            "seizure_s": round(seconds, 6),
            "left_out": left_out(records, classes),
        }
        counts = ", ".join(f"{count} {kind}" for kind, count in left_out(records, classes).items())
        remarks = [f"Seizures left out, having no class or no signal: {counts}."] * bool(counts)
        found = classification.evaluate(seizures, scored.values, class_names(classes))
        if weak := why_not_above_baselines(found, CLASSIFYING.headline):
            remarks.append(f"{LABELS[CLASSIFYING.headline]} is {weak}.")
        return {"data": data, "remarks": remarks} | found

    def table(self, scored: Answers) -> pd.DataFrame:
        """A row for each seizure: its `label`, what was `predicted`, and what lies behind that."""
        seizures, names = scored.seizures, np.array(class_names(self._classes))
        behind = scored.values.reshape(len(seizures), -1).T
        return timed_table(
            np.array([seizure.span for seizure in seizures]),
            seizure=[seizure.id for seizure in seizures],
            recording=[seizure.record.id for seizure in seizures],
            patient=[seizure.record.patient for seizure in seizures],
            label=names[[seizure.label for seizure in seizures]],
            predicted=names[scored.values[:, 0].argmax(axis=1)],
            **dict(zip(self._columns, behind, strict=True)),
        )
