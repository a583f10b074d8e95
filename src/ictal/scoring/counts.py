"""Hits, misses and false alarms, and the ratios that follow from them."""

from typing import NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from ictal.signals.units import DAY_S

COUNTS = ("hits", "misses", "false_alarms")


class Events(NamedTuple):
    """The events of several recordings: disjoint within each, by recording and then by time."""

    spans: np.ndarray
    """Start and stop in seconds, shape (n, 2)."""
    owner: np.ndarray
    """The index of each event's recording."""

    @classmethod
    def of(cls, recordings: list[np.ndarray]) -> Self:
        owner = np.repeat(np.arange(len(recordings)), [len(spans) for spans in recordings])
        return cls(np.concatenate([np.empty((0, 2)), *recordings]), owner)

    def split(self, recordings: int) -> list[np.ndarray]:
        return np.split(self.spans, np.searchsorted(self.owner, np.arange(1, recordings)))


def divide(top: ArrayLike, bottom: ArrayLike) -> np.ndarray:
    """Divide, with NaN for an undefined ratio."""
    top, bottom = np.broadcast_arrays(np.asarray(top, float), np.asarray(bottom, float))
    return np.divide(top, bottom, out=np.full(top.shape, np.nan), where=bottom != 0)


def ratios(counts: ArrayLike, duration_s: ArrayLike) -> dict[str, np.ndarray]:
    """Work out the ratios from (..., 3) counts of hits, misses and false alarms."""
    hits, misses, false_alarms = np.moveaxis(np.asarray(counts, float), -1, 0)
    hits = np.maximum(hits, 0)  # TAES can give negative credit.
    return {
        "sensitivity": divide(hits, hits + misses),
        "precision": divide(hits, hits + false_alarms),
        "f1": divide(2 * hits, 2 * hits + misses + false_alarms),
        "fp_per_day": divide(false_alarms * DAY_S, duration_s),
    }


def count_shared(reference: np.ndarray, hypothesis: np.ndarray) -> tuple[float, float, float]:
    """Return the length in both lists of disjoint spans, only in the first, only in the second."""
    edges = np.unique(np.concatenate([reference.ravel(), hypothesis.ravel()]))
    true, flagged = (
        np.searchsorted(spans.ravel(), edges[:-1], side="right") % 2 == 1
        for spans in (reference, hypothesis)
    )
    lengths = np.diff(edges)
    cells = (true & flagged, true & ~flagged, ~true & flagged)
    hits, misses, false_alarms = (float(lengths[cell].sum()) for cell in cells)
    return hits, misses, false_alarms
