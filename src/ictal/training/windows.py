"""The labelled windows of some recordings, read from the feature store on demand."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ictal.core.errors import some
from ictal.dataset.record import NO_LABEL, Record
from ictal.features.frontend import FrontEnd
from ictal.features.seizure_store import Encoder
from ictal.features.store import FeatureStore
from ictal.models.base import Examples, TrainingError


class Labelled(ABC):
    """Windows to learn from."""

    shape: tuple[int, int, int]
    labels: np.ndarray
    followed: np.ndarray
    """Whether a whole window comes straight after each."""
    too_short: int

    def __len__(self) -> int:
        return len(self.labels)

    @abstractmethod
    def take(self, picks: np.ndarray, length: int = 1) -> Examples:
        """Return a copy of some windows, each `length` times as long, and their classes."""

    def encode(self, encoder: Encoder, picks: np.ndarray) -> np.ndarray:
        return encoder(self.take(picks)[0])


def rows_by_owner(owner: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
    """Yield each number in `owner`, and the places where it stands."""
    order = np.argsort(owner, kind="stable")
    for rows in np.split(order, np.flatnonzero(np.diff(owner[order])) + 1):
        yield int(owner[rows[0]]), rows


class Strides(NamedTuple):
    """A recording's windows, one for each stride."""

    first: np.ndarray
    """The first frame of each."""
    labels: np.ndarray
    """1 if any of its seconds is in a seizure, and `NO_LABEL` if it is not to be trained on."""
    followed: np.ndarray
    """Whether a whole window comes straight after it."""
    too_short_s: int
    """The seconds in segments shorter than a window, and in tails shorter than a stride. They would
    have to be padded, and where clips are cut around seizures, padding gives away the label."""


def strides_of(front: FrontEnd, record: Record) -> Strides:
    timeline, by_second = record.timeline, record.labels()
    segment, second = timeline.locate(np.arange(len(timeline)))
    rows = np.flatnonzero(second % front.stride_s == 0)
    first, held = (values[rows] for values in front.windows(timeline))
    seconds = np.diff(rows, append=len(timeline))
    whole = (held == front.window_frames) & (seconds == front.stride_s)
    labels = np.minimum.reduceat(by_second, rows)
    labels[np.maximum.reduceat(by_second, rows) == 1] = 1
    labels[~whole] = NO_LABEL
    followed = first + 2 * front.window_frames <= front.frame_bounds(timeline)[segment[rows] + 1]
    return Strides(first.astype(np.int32), labels, followed, int(seconds[~whole].sum()))


class Windows(Labelled):
    """One window for each labelled stride. `too_short` counts the seconds that are left out."""

    def __init__(self, store: FeatureStore, records: Sequence[Record]) -> None:
        self._store = store
        self._paths = [store.path(record) for record in records]
        front = store.front
        self.shape = (front.window_frames, *front.frame_shape)
        strides = [strides_of(front, record) for record in records]
        first, labels, followed = (
            np.concatenate([getattr(one, column) for one in strides])
            for column in ("first", "labels", "followed")
        )
        recording = np.arange(len(records), dtype=np.int32).repeat([len(s.first) for s in strides])
        kept = labels != NO_LABEL
        self._first, self.labels, self.recording = first[kept], labels[kept], recording[kept]
        self.followed, self.too_short = followed[kept], sum(one.too_short_s for one in strides)
        if not (0 in self.labels and 1 in self.labels):
            lacking = "background" if 1 in self.labels else "seizure"
            advice = (
                f"{self.too_short} s lie in stretches shorter than window_s: lower it."
                if self.too_short
                else "Add such recordings, or use fewer folds."
            )
            patients = some(sorted({record.patient for record in records}))
            raise TrainingError(
                f"The patients {patients} have no {lacking} to learn from. {advice}"
            )

    def take(self, picks: np.ndarray, length: int = 1) -> Examples:
        steps = np.arange(self.shape[0] * length)
        out = np.empty((len(picks), len(steps), *self.shape[1:]), np.float32)
        for at, rows in rows_by_owner(self.recording[picks]):
            out[rows] = self._store.open(self._paths[at])[self._first[picks[rows], None] + steps]
        return out, self.labels[picks].astype(np.int64)
