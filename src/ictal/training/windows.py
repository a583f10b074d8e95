"""The labelled windows of some recordings, read from the feature store on demand."""

from collections.abc import Sequence

import numpy as np

from ictal.core.errors import some
from ictal.dataset.record import NO_LABEL, Record
from ictal.features.store import FeatureStore
from ictal.models.base import Examples, TrainingError


class Windows:
    """One window for each labelled second.

    Segments shorter than a window are left out and counted in `too_short`. They would have to be
    padded, and where clips are cut around seizures, the padding gives away the label.
    """

    def __init__(self, store: FeatureStore, records: Sequence[Record]) -> None:
        self._store = store
        self._paths = [store.path(record) for record in records]
        front = store.front
        self.shape = (front.window_frames, *front.frame_shape)
        self.too_short = 0
        firsts, labels = [], []
        for record in records:
            (first, held), label = front.windows(record.timeline), record.labels()
            kept = (held == front.window_frames) & (label != NO_LABEL)
            self.too_short += int(np.sum(held < front.window_frames))
            firsts.append(first[kept].astype(np.int32))
            labels.append(label[kept])
        self._first, self.labels = np.concatenate(firsts), np.concatenate(labels)
        self.recording = np.repeat(np.arange(len(records), dtype=np.int32), list(map(len, firsts)))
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

    def __len__(self) -> int:
        return len(self.labels)

    def take(self, picks: np.ndarray) -> Examples:
        """Return a copy of some windows, and their classes."""
        out = np.empty((len(picks), *self.shape), np.float32)
        recording, steps = self.recording[picks], np.arange(self.shape[0])
        order = np.argsort(recording, kind="stable")
        for rows in np.split(order, np.flatnonzero(np.diff(recording[order])) + 1):
            frames = self._store.open(self._paths[recording[rows[0]]])
            out[rows] = frames[self._first[picks[rows], None] + steps]
        return out, self.labels[picks].astype(np.int64)
