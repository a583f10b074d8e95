"""The labelled windows of some recordings, read from the feature store on demand."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from itertools import groupby
from operator import itemgetter

import numpy as np
import pandas as pd

from ictal.core.errors import some
from ictal.dataset.record import NO_LABEL, Record
from ictal.features.frontend import FrontEnd
from ictal.features.seizure_store import Encoder
from ictal.features.store import FeatureStore, readers
from ictal.models.base import Examples, Predictor, TrainingError
from ictal.models.seconds import raw_scores
from ictal.training.cuts import Cuts


class Labelled(ABC):
    """Windows to learn from."""

    shape: tuple[int, int, int]
    labels: np.ndarray
    patient: np.ndarray
    """A number for each window's patient."""
    followed: np.ndarray
    """Whether a whole window comes straight after each."""
    too_short: int

    def __len__(self) -> int:
        return len(self.labels)

    @abstractmethod
    def take(self, picks: np.ndarray, length: int = 1) -> Examples:
        """Return a copy of some windows, each `length` times as long, and their classes."""

    def pools(self, picks: np.ndarray) -> list[list[np.ndarray]]:
        """Group some windows by class, and those of each class by patient."""
        classes = [picks[rows] for _, rows in rows_by_owner(self.labels[picks])]
        return [[own[rows] for _, rows in rows_by_owner(self.patient[own])] for own in classes]

    def encode(self, encoder: Encoder, picks: np.ndarray) -> np.ndarray:
        return encoder(self.take(picks)[0])


def patient_numbers(records: Sequence[Record]) -> np.ndarray:
    names = [record.patient for record in records]
    return np.unique(names, return_inverse=True)[1].astype(np.int32)


def rows_by_owner(owner: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
    """Yield each number in `owner`, and the places where it stands."""
    order = np.argsort(owner, kind="stable")
    for rows in np.split(order, np.flatnonzero(np.diff(owner[order])) + 1):
        yield int(owner[rows[0]]), rows


class Windows(Labelled):
    """The labelled windows of recordings. `too_short` counts the seconds that are left out."""

    def __init__(
        self, store: FeatureStore, records: Sequence[Record], cut: Callable[[Record], Cuts]
    ) -> None:
        if not records:
            raise TrainingError("A part of a fold has no recording that the task can use.")
        self._store, self._records, self._cut = store, records, cut
        self._paths = [store.path(record) for record in records]
        self._readers = readers(self._paths)
        self.shape, self.too_short, parts = store.front.window_shape, 0, []
        for cuts in map(cut, records):
            kept = cuts.labels != NO_LABEL
            places = (cuts.first.astype(np.int32), cuts.frames.astype(np.int32))
            parts.append([column[kept] for column in (*places, cuts.labels, cuts.followed)])
            self.too_short += cuts.too_short_s
        self._first, self._frames, self.labels, self.followed = map(
            np.concatenate, zip(*parts, strict=True)
        )
        self.recording = np.arange(len(records), dtype=np.int32).repeat([len(p[0]) for p in parts])
        self.patient = patient_numbers(records)[self.recording]
        if not (0 in self.labels and 1 in self.labels):
            lacking = "background" if 1 in self.labels else "seizure"
            advice = (
                f"{self.too_short} s lie in stretches too short for a window: lower window_s."
                if self.too_short
                else "Add such recordings, or use fewer folds."
            )
            patients = some(sorted({record.patient for record in records}))
            raise TrainingError(f"The patients {patients} have no window of {lacking}. {advice}")

        self._longest = int(self._frames.max())

    def take(self, picks: np.ndarray, length: int = 1) -> Examples:
        """A window that is shorter than the longest ends in NaN."""
        front, size = self._store.front, math.prod(self._store.front.frame_shape)
        out = np.empty((len(picks), self._longest * length, *front.frame_shape), "<f4")
        flat, owners = out.reshape(len(picks), -1), self.recording[picks]
        firsts, counts = (size * own[picks].astype(int) for own in (self._first, self._frames))
        order, counts = np.argsort(owners), counts * length
        rows = np.c_[owners[order], firsts[order], counts[order], order].tolist()
        for at, own in groupby(rows, itemgetter(0)):
            self._readers[at]((first, flat[row, :count]) for _, first, count, row in own)
        for row in np.flatnonzero(counts < flat.shape[1]):
            flat[row, counts[row] :] = np.nan
        return front.finish(out, length), self.labels[picks].astype(np.int64)

    def paired_with(self, front: FrontEnd) -> tuple["Windows", "Windows"]:
        """Those windows that another front end can read too: as they are, and through that one."""
        montage = front.montage
        if not (both := [record for record in self._records if montage.suits(record.channels)]):
            raise TrainingError(
                f"No recording to train on can give the teacher's montage {montage.name!r}. Set "
                "training.montage to the EEG that there is."
            )
        other = self._store.beside(front)
        return Windows(self._store, both, self._cut), Windows(other, both, self._cut)

    def scored_by(self, predictor: Predictor) -> Iterator[pd.DataFrame]:
        """Run a model over each recording, as detection does, and yield a table of its windows.

        A row has a window's `index`, the `score` of the second that it stands for, and its
        `shift_s` from the window that gave that score.
        """
        front, done = self._store.front, 0
        for record, path in zip(self._records, self._paths, strict=True):
            cuts, timeline = self._cut(record), record.timeline
            if not len(kept := np.flatnonzero(cuts.labels != NO_LABEL)):
                continue
            scores = raw_scores(predictor, front, self._store.open(path), timeline)
            segment, hop_s = timeline.locate(cuts.second[kept])[0], front.features.hop_s
            within_s = (cuts.first[kept] - front.frame_bounds(timeline)[segment]) * hop_s
            yield pd.DataFrame(
                {
                    "index": done + np.arange(len(kept)),
                    "recording": record.id,
                    "patient": record.patient,
                    "onset": timeline.segment_spans[segment, 0] + within_s,
                    "duration": cuts.frames[kept] * hop_s,
                    "label": cuts.labels[kept],
                    "score": scores[cuts.second[kept]],
                    "shift_s": cuts.shift[kept] * hop_s,
                }
            )
            done += len(kept)
