"""Stretches of time, as arrays of shape (n, 2) that hold start and stop in seconds."""

import numpy as np
from numpy.typing import ArrayLike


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
