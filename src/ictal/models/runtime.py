"""Running a trained model: a score for each second, or class scores for a seizure.

Training, evaluation, detection and streams all come here, so their scores are equal.
"""

from collections.abc import Callable
from typing import Protocol, runtime_checkable

import numpy as np

from ictal.features.preprocessing import Excerpt, Frames, Preprocessing
from ictal.models.base import Predictor, finite
from ictal.signals.timeline import Timeline

_BATCH = 256
_BATCH_VALUES = 2**23


@runtime_checkable
class _Slider(Protocol):
    def slide(self, frames: Frames, start: int, stop: int) -> np.ndarray:
        """Score each frame of a segment, with NaN where it cannot."""


@runtime_checkable
class Sharing(Protocol):
    def predict_shares(self, windows: np.ndarray) -> np.ndarray:
        """Return each window's seizure probability, and then each channel's share of it."""


def raw_scores(
    predictor: Predictor, preprocessing: Preprocessing, frames: Frames, timeline: Timeline
) -> np.ndarray:
    """Return the model's seizure probability for each second, before any smoothing."""
    return raw_rows(predictor, preprocessing, frames, timeline, range(len(timeline)))[:, 0]


def raw_rows(
    predictor: Predictor,
    preprocessing: Preprocessing,
    frames: Frames,
    timeline: Timeline,
    rows: range,
    reach: tuple[int, int] | None = None,
) -> np.ndarray:
    """For some seconds: the score and then, if the model gives them, the channels' shares.

    They are NaN where the second's own frame is. Given its `reach`, a model that slides sees only
    the frames that it needs.
    """
    if isinstance(predictor, _Slider):
        return _from_frames(predictor, preprocessing, frames, timeline, rows, reach)[:, None]
    step, most = (
        _BATCH * min(preprocessing.stride_s, 4),
        max(1, _BATCH_VALUES // preprocessing.window_values),
    )
    parts = []
    for start in rows[::step]:
        own = np.arange(start, min(start + step, rows.stop))
        (first, held), middles = (
            preprocessing.windows(timeline, rows=own),
            preprocessing.own_frames(timeline, own),
        )
        _, distinct, shared = np.unique(first, return_index=True, return_inverse=True)
        indices = preprocessing.frame_indices(first[distinct], held[distinct])
        low, high = min(indices.min(), middles[0]), max(indices.max(), middles[-1]) + 1
        block, batches = frames[low:high], np.split(indices - low, range(most, len(indices), most))
        found = [_predict(predictor, preprocessing.finish(block[batch])) for batch in batches]
        parts.append(finite(np.concatenate(found))[shared].astype(np.float32))
        parts[-1][_unjudged(block)[middles - low]] = np.nan
    return np.concatenate(parts)


def _predict(predictor: Predictor, windows: np.ndarray) -> np.ndarray:
    if isinstance(predictor, Sharing):
        return predictor.predict_shares(windows)
    return predictor.predict_proba(windows)[:, 1:]


def _unjudged(frames: np.ndarray) -> np.ndarray:
    return np.isnan(frames[..., 0]).all(axis=1)


class _Watched:
    """Frames that note which of them are NaN as they are read, so none is computed twice."""

    def __init__(self, frames: Frames, start: int, stop: int) -> None:
        self._frames, self._start = frames, start
        self.unjudged = np.zeros(stop - start, bool)

    def __getitem__(self, rows: slice) -> np.ndarray:
        found = self._frames[rows]
        self.unjudged[rows.start - self._start :][: len(found)] = _unjudged(found)
        return found


def _from_frames(
    slider: _Slider,
    preprocessing: Preprocessing,
    frames: Frames,
    timeline: Timeline,
    rows: range,
    reach: tuple[int, int] | None,
) -> np.ndarray:
    """A second gets the mean of the frames centred in it, or the longer one that it is in."""
    bounds, hop_s, parts = preprocessing.frame_bounds(timeline), preprocessing.features.hop_s, []
    for whole, start, stop in zip(timeline.slices(), bounds, bounds[1:], strict=False):
        own = np.arange(max(rows.start, whole.start), min(rows.stop, whole.stop))
        if not len(own):
            continue
        lows = middles = preprocessing.own_frames(timeline, own)
        highs = lows + 1
        if hop_s <= 1:
            edges = np.ceil((np.r_[own, own[-1] + 1] - whole.start) / hop_s - 0.5 - 1e-6)
            edges = start + edges.astype(int)
            lows = np.minimum(edges[:-1], stop - 1)
            highs = np.clip(edges[1:], lows + 1, stop)
            highs[own == whole.stop - 1] = stop
        if reach:
            start, stop = max(start, lows[0] - reach[0]), min(stop, highs[-1] + reach[1])
        watched = _Watched(frames, start, stop)
        scores = np.r_[slider.slide(watched, start, stop), 0].astype(float)
        means = np.add.reduceat(scores, np.c_[lows, highs].ravel() - start)[::2] / (highs - lows)
        parts.append(np.where(watched.unjudged[middles - start], np.nan, means))
    return np.concatenate(parts).astype(np.float32)


def class_scores(
    excerpt: Excerpt,
    windows: Callable[[np.ndarray], np.ndarray],
    predict: Callable[[np.ndarray], np.ndarray],
) -> np.ndarray:
    """Score a seizure's windows in batches, and reduce them as `mean_and_votes` does."""
    return mean_and_votes(np.concatenate([predict(windows(picks)) for picks in excerpt.batches]))


def mean_and_votes(proba: np.ndarray) -> np.ndarray:
    """Reduce (windows, classes) probabilities to (2, classes): their mean, and the windows won."""
    votes = np.bincount(proba.argmax(axis=1), minlength=proba.shape[1])
    return np.stack([proba.mean(axis=0, dtype=float), votes])
