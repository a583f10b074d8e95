"""Time in a recording: spans in seconds, and the rows on which labels and scores are given."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
from numpy.typing import ArrayLike

from ictal.signals.recording import Segment

DAY_S = 86400


def as_spans(spans: ArrayLike) -> np.ndarray:
    """Return the spans as a float array, in order of start."""
    array = np.asarray(spans, float).reshape(-1, 2)
    return array[np.argsort(array[:, 0], kind="stable")]


def merge(spans: ArrayLike, gap_s: float = 0.0) -> np.ndarray:
    """Join spans that overlap, touch, or lie less than `gap_s` apart."""
    array = as_spans(spans)
    if len(array) < 2:
        return array
    reach = np.maximum.accumulate(array[:, 1])
    gaps = array[1:, 0] - reach[:-1]
    apart = (gaps > 0) & (gaps >= gap_s)
    return np.stack([array[np.r_[True, apart], 0], reach[np.r_[apart, True]]], axis=1)


def overlaps(spans: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Flag the spans that share time with one of `others`, which are sorted and disjoint."""
    begun = np.searchsorted(others[:, 0], spans[:, 1], side="left")
    ended = np.searchsorted(others[:, 1], spans[:, 0], side="right")
    return begun > ended


class Timeline:
    """A row for each recorded second. A segment's last row is shorter if it has to be."""

    def __init__(self, segments: Sequence[Segment]) -> None:
        self.segments = tuple(segments)
        starts, lengths = np.reshape(np.array(self.segments, float), (-1, 2)).T
        counts = np.maximum(np.ceil(lengths - 1e-6), 1).astype(int)
        self.bounds = np.concatenate([[0], np.cumsum(counts)])
        """Segment `i` has rows `bounds[i]:bounds[i + 1]`."""
        self._starts, self._lengths = starts, lengths
        self.segment_spans = np.stack([starts, starts + lengths], axis=1)
        self.duration_s = float(lengths.sum())
        self.end_s = float(starts[-1] + lengths[-1]) if len(starts) else 0.0

    def __len__(self) -> int:
        return int(self.bounds[-1])

    def slices(self) -> list[slice]:
        """The rows of each segment."""
        return [slice(first, last) for first, last in pairwise(self.bounds.tolist())]

    def locate(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each row's segment, and its whole seconds since that segment began."""
        segment = np.searchsorted(self.bounds, rows, side="right") - 1
        return segment, rows - self.bounds[segment]

    def spans(self, rows: np.ndarray | None = None) -> np.ndarray:
        """Return the start and stop of some rows, or of all, in seconds: shape (rows, 2)."""
        segment, second = self.locate(np.arange(len(self)) if rows is None else rows)
        within = np.stack([second, np.minimum(second + 1, self._lengths[segment])], axis=1)
        return self._starts[segment, None] + within

    def mask(self, spans: np.ndarray) -> np.ndarray:
        """Flag the rows whose middle lies in one of the (start, stop) spans."""
        middles = self.spans().mean(axis=1)
        flags = np.zeros(len(self), bool)
        for first, last in np.searchsorted(middles, np.reshape(spans, (-1, 2))):
            flags[first:last] = True
        return flags

    def runs(self, flags: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the first and the last row of each run of flagged rows. A gap ends a run."""
        joined = np.zeros(len(self) + 1, bool)  # Whether row i carries on a run from row i - 1.
        joined[1:-1] = flags[1:] & flags[:-1]
        joined[self.bounds] = False
        return np.flatnonzero(flags & ~joined[:-1]), np.flatnonzero(flags & ~joined[1:])

    def run_spans(self, firsts: np.ndarray, lasts: np.ndarray) -> np.ndarray:
        """Return the start and stop of some runs, in seconds: shape (runs, 2)."""
        return np.stack([self.spans(firsts)[:, 0], self.spans(lasts)[:, 1]], axis=1)

    def recorded_s(self, spans: np.ndarray) -> float:
        """Return how much of some disjoint spans was recorded."""
        spans = np.reshape(spans, (-1, 2))
        low = np.maximum(spans[:, :1], self._starts)
        high = np.minimum(spans[:, 1:], self._starts + self._lengths)
        return float(np.clip(high - low, 0, None).sum())
