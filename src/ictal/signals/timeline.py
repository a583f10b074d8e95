"""Time in a recording: spans, and the one-second rows on which labels and scores are given.

A span is a (start, stop) pair in seconds from the recording's start. An array of spans has shape
(n_spans, 2).
"""

import re
from collections.abc import Sequence
from datetime import datetime
from itertools import pairwise

import numpy as np
from numpy.typing import ArrayLike

from ictal.signals.recording import Segment

DAY_S = 86400
START_ERROR_S = 2
"""Start times are in whole seconds, so files that adjoin may seem this far out of place."""


class Timeline:
    """The time axis of a recording's labels and scores: one row for each recorded second.

    Gaps have no rows, so a row's index is not its time: use `spans` to convert. A segment's last
    row may be shorter than a second.

    Attributes
    ----------
    segment_spans : ndarray, shape (n_segments, 2)
        The start and stop of each segment, in seconds.
    duration_s : float
        The recorded time, without the gaps.
    end_s : float
        The end of the last segment.
    """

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
        """Return the slice of rows that belongs to each segment."""
        return [slice(first, last) for first, last in pairwise(self.bounds.tolist())]

    def locate(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each row's segment index, and its offset in seconds within that segment."""
        segment = np.searchsorted(self.bounds, rows, side="right") - 1
        return segment, rows - self.bounds[segment]

    def spans(self, rows: np.ndarray | None = None) -> np.ndarray:
        """Return the start and stop of `rows` (by default all) in seconds: shape (n_rows, 2)."""
        segment, second = self.locate(np.arange(len(self)) if rows is None else rows)
        within = np.stack([second, np.minimum(second + 1, self._lengths[segment])], axis=1)
        return self._starts[segment, None] + within

    def mask(self, spans: np.ndarray) -> np.ndarray:
        """Flag the rows whose midpoint lies in one of the spans: boolean, shape (n_rows,)."""
        middles = self.spans().mean(axis=1)
        flags = np.zeros(len(self), bool)
        for first, last in np.searchsorted(middles, np.reshape(spans, (-1, 2))):
            flags[first:last] = True
        return flags

    def runs(self, flags: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the first and the last row of each run of consecutive flagged rows.

        `flags` is boolean, of shape (n_rows,). A gap in the recording ends a run.
        """
        joined = np.zeros(len(self) + 1, bool)  # Whether row i carries on a run from row i - 1.
        joined[1:-1] = flags[1:] & flags[:-1]
        joined[self.bounds] = False
        return np.flatnonzero(flags & ~joined[:-1]), np.flatnonzero(flags & ~joined[1:])

    def run_spans(self, firsts: np.ndarray, lasts: np.ndarray) -> np.ndarray:
        """Convert the result of `runs` to starts and stops in seconds: shape (n_runs, 2)."""
        return np.stack([self.spans(firsts)[:, 0], self.spans(lasts)[:, 1]], axis=1)

    def recorded_s(self, spans: np.ndarray) -> float:
        """Return how many seconds of the spans, which must be disjoint, were recorded."""
        spans = np.reshape(spans, (-1, 2))
        low = np.maximum(spans[:, :1], self._starts)
        high = np.minimum(spans[:, 1:], self._starts + self._lengths)
        return float(np.clip(high - low, 0, None).sum())


def in_order(names: Sequence[str], starts: Sequence[datetime | None]) -> list[int]:
    """Sort one patient's recordings by their start times, and return their indices.

    Where times are lacking, or were anonymised to one date, they go by name, with numbers by value.
    """
    is_timed = None not in starts and len(set(starts)) == len(starts)

    def place(at: int) -> tuple[str, str]:
        return str(starts[at]) * is_timed, re.sub(r"\d+", lambda n: n[0].zfill(20), names[at])

    return sorted(range(len(names)), key=place)


def merge(spans: ArrayLike, gap_s: float = 0.0) -> np.ndarray:
    """Join spans that overlap, touch, or lie less than `gap_s` seconds apart.

    The result has shape (n_merged, 2), and is sorted by start.
    """
    array = _sorted_spans(spans)
    if len(array) < 2:
        return array
    reach = np.maximum.accumulate(array[:, 1])
    gaps = array[1:, 0] - reach[:-1]
    apart = (gaps > 0) & (gaps >= gap_s)
    return np.stack([array[np.r_[True, apart], 0], reach[np.r_[apart, True]]], axis=1)


def overlaps(spans: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Flag the spans that overlap any of `others`, which must be sorted and disjoint.

    The result is boolean, of shape (len(spans),). Spans that only touch do not overlap.
    """
    begun = np.searchsorted(others[:, 0], spans[:, 1], side="left")
    ended = np.searchsorted(others[:, 1], spans[:, 0], side="right")
    return begun > ended


def _sorted_spans(spans: ArrayLike) -> np.ndarray:
    """Return the spans as a float array, in order of start."""
    array = np.asarray(spans, float).reshape(-1, 2)
    return array[np.argsort(array[:, 0], kind="stable")]
