"""Detection in leaky folds: windows are dealt at random, so every patient is on both sides."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ictal.dataset.lots import Lots
from ictal.dataset.record import NO_LABEL
from ictal.dataset.splits import Fold, Split, folds_by_window
from ictal.experiments.tasks.base import ScoredFold
from ictal.experiments.tasks.detecting import Detecting, Seconds
from ictal.scoring.reference import Reference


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
