"""Labelled training windows: where they lie, and reading them from a store on demand."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from itertools import groupby, pairwise
from operator import itemgetter
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from ictal.core.messages import counted, some
from ictal.dataset.classes import Seizure
from ictal.dataset.records import NO_LABEL, Record
from ictal.features.preprocessing import Preprocessing
from ictal.features.store import Encoder, FeatureStore, Reader, SeizureStore, readers
from ictal.models.base import Examples, Predictor, Spans, TrainingError
from ictal.models.runtime import raw_scores

_SEIZURE_HOP, _BACKGROUND_HOP, _SEIZURE_FREE_HOP = 1 / 3, 1, 5


class Cuts(NamedTuple):
    """Where a recording's training windows lie. Each array has an item for each window."""

    first: np.ndarray
    """The first frame of each."""
    frames: np.ndarray
    """How many frames it has."""
    labels: np.ndarray
    """1 for a seizure, and `NO_LABEL` if it is not to be trained on."""
    followed: np.ndarray
    """Whether a whole window comes straight after it."""
    second: np.ndarray
    """The row of the timeline that it stands for."""
    shift: np.ndarray
    """How many frames it lies from the window that scores that second. It is infinite for
    background whose score is shared with seizure, since a high score there is no false alarm."""
    too_short_s: int
    """The seconds that lie in stretches too short for a window. They would have to be padded, and
    where clips are cut around seizures, padding gives away the label."""
    by_second: np.ndarray | None = None
    """If the model learns from them, the labels of each window's seconds: (windows, seconds)."""


def cut_by_stride(
    preprocessing: Preprocessing, record: Record, stride_s: int | None = None
) -> Cuts:
    """A window for each stride. It is a seizure if any of the stride's seconds is in one."""
    timeline, by_second, stride_s = (
        record.timeline,
        record.labels(),
        stride_s or preprocessing.stride_s,
    )
    segment, second = timeline.locate(np.arange(len(timeline)))
    rows = np.flatnonzero(second % stride_s == 0)
    first, held = (values[rows] for values in preprocessing.windows(timeline, stride_s))
    seconds = np.diff(rows, append=len(timeline))
    whole = (held == preprocessing.window_frames) & (seconds == stride_s)
    labels = np.minimum.reduceat(by_second, rows)
    labels[np.maximum.reduceat(by_second, rows) == 1] = 1
    labels[~whole] = NO_LABEL
    followed = (
        first + 2 * preprocessing.window_frames
        <= preprocessing.frame_bounds(timeline)[segment[rows] + 1]
    )
    middles = rows + seconds // 2
    shift = np.abs(first - preprocessing.windows(timeline)[0][middles]).astype(float)
    scored_with = np.cumsum(second % preprocessing.stride_s == 0)
    shift[(labels == 0) & np.isin(scored_with[middles], scored_with[by_second == 1])] = np.inf
    return Cuts(first, held, labels, followed, middles, shift, int(seconds[~whole].sum()))


def label_seconds(cuts: Cuts, preprocessing: Preprocessing, record: Record, seconds: int) -> Cuts:
    """Divide each window into `seconds` equal parts, and give each the label at its middle."""
    timeline = record.timeline
    middles_s = (np.arange(seconds) + 0.5) * preprocessing.window_length_s / seconds
    rows = (preprocessing.starts_s(timeline, cuts.first)[:, None] + middles_s - 1e-6).astype(int)
    last = timeline.bounds[timeline.locate(cuts.second)[0] + 1] - 1
    return cuts._replace(by_second=record.labels()[np.minimum(rows, last[:, None])])


def cut_into_spans(
    preprocessing: Preprocessing, record: Record, spans: Spans, stride_s: int | None = None
) -> Cuts:
    """Windows of each length that lie wholly in one label, with real context around them.

    By default they step by a third of their length in seizures, by all of it in background, and by
    five times it in a recording with no seizure.
    """
    timeline, labels, hop_s = record.timeline, record.labels(), preprocessing.features.hop_s
    hops = {1: _SEIZURE_HOP, 0: _BACKGROUND_HOP if 1 in labels else _SEIZURE_FREE_HOP}
    bounds, found, too_short_s = preprocessing.frame_bounds(timeline), [np.zeros((3, 0), int)], 0
    for a, b in pairwise(np.union1d(timeline.bounds, np.flatnonzero(np.diff(labels)) + 1)):
        if labels[a] == NO_LABEL:
            continue
        segment, second = timeline.locate(a)
        start, stop = bounds[segment : segment + 2]
        low = max(round(second / hop_s), spans.context)
        high = min(round((second + b - a) / hop_s), stop - start - spans.context)
        too_short_s += int(b - a) * (high - low < min(spans.lengths))
        for length in spans.lengths:
            hop = stride_s / hop_s if stride_s else hops[labels[a]] * length
            lows = np.arange(low, high - length + 0.5, max(hop, 1)).astype(int)
            middles = np.clip(a - second + ((lows + length / 2) * hop_s).astype(int), a, b - 1)
            frames = np.full(len(lows), length + 2 * spans.context)
            found.append(np.stack([start + lows - spans.context, frames, middles]))
    first, frames, middles = np.hstack(found)
    never = np.zeros(len(first), bool)
    return Cuts(first, frames, labels[middles], never, middles, 0 * first, too_short_s)


class LabelledWindows(ABC):
    """Windows to learn from. `shape` is that of one window: (frames, channels, features)."""

    shape: tuple[int, int, int]
    labels: np.ndarray
    patient: np.ndarray
    """A number for each window's patient."""
    corpus: np.ndarray
    """The index in `corpora` of each window's corpus."""
    corpora: dict[str, bool]
    """The corpora's names in order, and whether each has the role `background`."""
    followed: np.ndarray
    """Whether a whole window comes straight after each."""
    too_short: int
    rejected: np.ndarray = np.zeros(0, int)
    """The indices of the background windows that lie in an event that readers rejected."""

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

    def _come_from(self, records: Sequence[Record], owner: np.ndarray) -> None:
        """Set the patient and the corpus of each window, given the index of its recording."""
        self.corpora = dict(sorted({(record.corpus, record.background) for record in records}))
        self.patient, self.corpus = (
            np.unique(names, return_inverse=True)[1].astype(kind)[owner]
            for names, kind in (
                ([record.patient for record in records], np.int32),
                ([record.corpus for record in records], np.int16),
            )
        )


def rows_by_owner(owner: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
    """Yield each number in `owner`, and the places where it stands."""
    order = np.argsort(owner, kind="stable")
    for rows in np.split(order, np.flatnonzero(np.diff(owner[order])) + 1):
        yield int(owner[rows[0]]), rows


class RecordingWindows(LabelledWindows):
    """The labelled windows of recordings. `too_short` counts the seconds that are left out."""

    def __init__(
        self, store: FeatureStore, records: Sequence[Record], cut: Callable[[Record], Cuts]
    ) -> None:
        if not records:
            raise TrainingError("A part of a fold has no recording that the task can use.")
        self._store, self._records, self._cut = store, records, cut
        self.shape, self.too_short, parts = store.preprocessing.window_shape, 0, []
        by_second, rejected = [], []
        for record, cuts in zip(records, map(cut, records), strict=True):
            kept = cuts.labels != NO_LABEL
            hard = record.review and record.timeline.mask(record.rejected)[cuts.second]
            rejected.append(np.zeros(kept.sum(), bool) if hard is None else hard[kept])
            by_second += [] if cuts.by_second is None else [cuts.by_second[kept]]
            places = (cuts.first.astype(np.int32), cuts.frames.astype(np.int32))
            parts.append([column[kept] for column in (*places, cuts.labels, cuts.followed)])
            self.too_short += cuts.too_short_s
        self._first, self._frames, self.labels, self.followed = map(
            np.concatenate, zip(*parts, strict=True)
        )
        self.rejected = np.flatnonzero(np.concatenate(rejected) & (self.labels == 0))
        self._by_second = np.concatenate(by_second) if by_second else None
        self.recording = np.arange(len(records), dtype=np.int32).repeat([len(p[0]) for p in parts])
        self._come_from(records, self.recording)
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

    @cached_property
    def _paths(self) -> list[Path]:
        """Found when first needed, so that windows can be counted before any are computed."""
        return [self._store.path(record) for record in self._records]

    @cached_property
    def _readers(self) -> list[Reader]:
        return readers(self._paths)

    def take(self, picks: np.ndarray, length: int = 1) -> Examples:
        """A window that is shorter than the longest ends in NaN."""
        preprocessing, size = (
            self._store.preprocessing,
            math.prod(self._store.preprocessing.frame_shape),
        )
        out = np.empty((len(picks), self._longest * length, *preprocessing.frame_shape), "<f4")
        flat, owners = out.reshape(len(picks), -1), self.recording[picks]
        firsts, counts = (size * own[picks].astype(int) for own in (self._first, self._frames))
        order, counts = np.argsort(owners), counts * length
        rows = np.c_[owners[order], firsts[order], counts[order], order].tolist()
        for at, own in groupby(rows, itemgetter(0)):
            self._readers[at]((first, flat[row, :count]) for _, first, count, row in own)
        for row in np.flatnonzero(counts < flat.shape[1]):
            flat[row, counts[row] :] = np.nan
        labels = self.labels if self._by_second is None else self._by_second
        return preprocessing.finish(out, length), labels[picks].astype(np.int64)

    def paired_with(
        self, preprocessing: Preprocessing
    ) -> tuple["RecordingWindows", "RecordingWindows"]:
        """Return the windows that other preprocessing can read too: as they are, and through it."""
        montage = preprocessing.montage
        if not (both := [record for record in self._records if montage.suits(record.channels)]):
            raise TrainingError(
                f"No recording to train on can give the teacher's montage {montage.name!r}. Set "
                "training.montage to the EEG that there is."
            )
        other = self._store.beside(preprocessing)
        return RecordingWindows(self._store, both, self._cut), RecordingWindows(
            other, both, self._cut
        )

    def scored_by(self, predictor: Predictor) -> Iterator[pd.DataFrame]:
        """Run a model over each recording, as detection does, and yield a table of its windows.

        A row has a window's `index`, the `score` of the second that it stands for, and its
        `shift_s` from the window that gave that score.
        """
        preprocessing, done = self._store.preprocessing, 0
        for record, path in zip(self._records, self._paths, strict=True):
            cuts, timeline = self._cut(record), record.timeline
            if not len(kept := np.flatnonzero(cuts.labels != NO_LABEL)):
                continue
            scores = raw_scores(predictor, preprocessing, self._store.sliced(path), timeline)
            segment, hop_s = timeline.locate(cuts.second[kept])[0], preprocessing.features.hop_s
            within_s = (cuts.first[kept] - preprocessing.frame_bounds(timeline)[segment]) * hop_s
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


class SeizureWindows(LabelledWindows):
    """Every whole window. `too_short` counts the seizures that hold none."""

    def __init__(self, store: SeizureStore, seizures: Sequence[Seizure]) -> None:
        self._store, self._seizures, self.shape = store, seizures, store.shape
        excerpts = [store.excerpt(seizure) for seizure in seizures]
        counts = np.array([len(excerpt.starts) for excerpt in excerpts], int)
        self._owner = np.arange(len(seizures)).repeat(counts)
        self._first = np.cumsum(counts) - counts
        self.labels = np.array([seizure.label for seizure in seizures], np.int64).repeat(counts)
        self._come_from([seizure.record for seizure in seizures], self._owner)
        self.too_short = int(np.sum(counts == 0))
        if len(np.unique(self.labels)) < 2:
            advice = (
                f"A window does not fit in {counted(self.too_short, 'seizure')}: shorten it."
                if len({seizure.label for seizure in seizures}) > 1
                else "Add patients, or group the types otherwise under `classes`."
            )
            patients = some(sorted({seizure.record.patient for seizure in seizures}))
            raise TrainingError(f"The patients {patients} do not give two classes. {advice}")
        self.followed = np.concatenate([excerpt.followed for excerpt in excerpts])

    def take(self, picks: np.ndarray, length: int = 1) -> Examples:
        out = np.empty((len(picks), self.shape[0] * length, *self.shape[1:]), np.float32)
        for at, rows in rows_by_owner(self._owner[picks]):
            own = picks[rows] - self._first[at]
            out[rows] = self._store.windows(self._seizures[at], own, length)
        return out, self.labels[picks]

    def encode(self, encoder: Encoder, picks: np.ndarray) -> np.ndarray:
        out = np.empty((len(picks), encoder.width), np.float32)
        for at, rows in rows_by_owner(self._owner[picks]):
            codes = self._store.encoded(self._seizures[at], encoder)
            out[rows] = codes[picks[rows] - self._first[at]]
        return out
