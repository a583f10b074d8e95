"""Running a trained model: a score for each second, or class scores for a seizure.

Training, evaluation, detection and streams all use these functions, so their scores agree. This
module does not import torch.
"""

from collections.abc import Callable
from typing import Protocol, runtime_checkable

import numpy as np

from ictal.features.base import FeatureSet
from ictal.features.preprocessing import Excerpt, Frames, Preprocessing
from ictal.models.base import Predictor, finite
from ictal.signals.timeline import Timeline

_BATCH_SECONDS = 256
_BATCH_VALUES = 2**23


@runtime_checkable
class FrameScorer(Protocol):
    """A predictor that slides along a recording and scores every frame.

    Detection calls `slide` on such a predictor instead of cutting windows for `predict_proba`, and
    gives each second the mean score of its frames. The model's `reach` must say how many frames
    before and after a frame can affect its score, since a stream keeps no more than that.
    """

    def slide(self, frames: Frames, start: int, stop: int) -> np.ndarray:
        """Score consecutive frames that have no gap between them.

        Parameters
        ----------
        frames : Frames
            Unscaled features, shape (frames, channels, features). A masked channel is NaN. Read
            them by slices that lie within `start:stop` and together cover it.
        start, stop : int
            The range of frames to score.

        Returns
        -------
        ndarray of shape (stop - start,)
            Each frame's seizure probability, or NaN where it is unscored.
        """


@runtime_checkable
class ContributionScorer(Protocol):
    """A predictor that also says how much each channel contributes to a window's score."""

    def predict_contributions(self, windows: np.ndarray) -> np.ndarray:
        """Map (n, frames, channels, features) to shape (n, 1 + channels).

        The first column is the seizure probability. The rest are the channel contributions, which
        sum to 1.
        """


@runtime_checkable
class OverlapScorer(Protocol):
    """A `ContributionScorer` that is quicker if it is told which frames the windows share."""

    def predict_overlapping(self, frames: np.ndarray, indices: np.ndarray) -> np.ndarray:
        """Return `predict_contributions(frames[indices])`. `indices` has shape (n, frames)."""


@runtime_checkable
class SecondScorer(Protocol):
    """A predictor that gives each second of a window its own score."""

    def predict_seconds(self, windows: np.ndarray) -> np.ndarray:
        """Map (n, frames, channels, features) to seizure probabilities, shape (n, seconds)."""


def raw_scores(
    predictor: Predictor, preprocessing: Preprocessing, frames: Frames, timeline: Timeline
) -> np.ndarray:
    """Return each second's seizure probability before post-processing, shape (seconds,).

    It is NaN for a second that is unscored.
    """
    return raw_rows(predictor, preprocessing, frames, timeline, range(len(timeline)))[:, 0]


def raw_rows(
    predictor: Predictor,
    preprocessing: Preprocessing,
    frames: Frames,
    timeline: Timeline,
    rows: range,
    reach: tuple[int, int] | None = None,
) -> np.ndarray:
    """Score the seconds `rows` of a timeline, before post-processing.

    The result has shape (len(rows), 1), or (len(rows), 1 + channels) for a `ContributionScorer`:
    the seizure probability and then the channel contributions. A row is NaN if the frame at the
    middle of its second is NaN in every channel. Given the model's `reach`, a `FrameScorer` reads
    only the frames that it needs, and not whole segments.
    """
    if isinstance(predictor, FrameScorer):
        return _scores_from_frames(predictor, preprocessing, frames, timeline, rows, reach)[:, None]
    step = _BATCH_SECONDS * min(preprocessing.stride_s, 4)
    most = max(1, _BATCH_VALUES // preprocessing.window_values)
    parts = []
    for start in rows[::step]:
        own = np.arange(start, min(start + step, rows.stop))
        first, held = preprocessing.windows(timeline, rows=own)
        middles = preprocessing.own_frames(timeline, own)
        _, distinct, inverse = np.unique(first, return_index=True, return_inverse=True)
        indices = preprocessing.frame_indices(first[distinct], held[distinct])
        low, high = min(indices.min(), middles[0]), max(indices.max(), middles[-1]) + 1
        block, batches = frames[low:high], np.split(indices - low, range(most, len(indices), most))
        found = [_predict(predictor, preprocessing, block, batch) for batch in batches]
        parts.append(np.concatenate(found)[inverse].astype(np.float32))
        if isinstance(predictor, SecondScorer):
            count, into_s = parts[-1].shape[1], own + 0.5 - preprocessing.starts_s(timeline, first)
            at = (into_s * count / preprocessing.window_length_s + 1e-6).astype(int)
            parts[-1] = np.take_along_axis(parts[-1], at.clip(0, count - 1)[:, None], axis=1)
        parts[-1][_is_unusable(block)[middles - low]] = np.nan
    return np.concatenate(parts)


def _predict(
    predictor: Predictor, preprocessing: Preprocessing, frames: np.ndarray, indices: np.ndarray
) -> np.ndarray:
    """Score the windows `frames[indices]`."""
    if (
        isinstance(predictor, OverlapScorer)
        and type(preprocessing.features).finish is FeatureSet.finish
    ):
        found = finite(predictor.predict_overlapping(frames, indices))
        return np.where(_is_unusable(frames)[indices].all(axis=1)[:, None], np.nan, found)
    windows = preprocessing.finish(frames[indices])
    if isinstance(predictor, ContributionScorer):
        found = predictor.predict_contributions(windows)
    elif isinstance(predictor, SecondScorer):
        found = predictor.predict_seconds(windows)
    else:
        found = predictor.predict_proba(windows)[:, 1:]
    # Where features are computed from a whole window, one masked frame can leave nothing of it.
    return np.where(np.isnan(windows[..., 0]).all(axis=(1, 2))[:, None], np.nan, finite(found))


def _is_unusable(frames: np.ndarray) -> np.ndarray:
    return np.isnan(frames[..., 0]).all(axis=1)


class _TrackedFrames:
    """Frames that record which of them are unusable as they are read, so none is computed twice."""

    def __init__(self, frames: Frames, start: int, stop: int) -> None:
        self._frames, self._start = frames, start
        self.unusable = np.zeros(stop - start, bool)

    def __getitem__(self, rows: slice) -> np.ndarray:
        found = self._frames[rows]
        self.unusable[rows.start - self._start :][: len(found)] = _is_unusable(found)
        return found


def _scores_from_frames(
    scorer: FrameScorer,
    preprocessing: Preprocessing,
    frames: Frames,
    timeline: Timeline,
    rows: range,
    reach: tuple[int, int] | None,
) -> np.ndarray:
    """Give each second the mean score of the frames centred in it.

    Where frames are more than a second apart, a second gets the score of the frame that it lies in.
    """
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
        tracked = _TrackedFrames(frames, start, stop)
        scores = np.r_[scorer.slide(tracked, start, stop), 0].astype(float)
        means = np.add.reduceat(scores, np.c_[lows, highs].ravel() - start)[::2] / (highs - lows)
        parts.append(np.where(tracked.unusable[middles - start], np.nan, means))
    return np.concatenate(parts).astype(np.float32)


def class_scores(
    excerpt: Excerpt,
    windows: Callable[[np.ndarray], np.ndarray],
    predict: Callable[[np.ndarray], np.ndarray],
) -> np.ndarray:
    """Score all windows of a seizure, and reduce them to (2, classes) as `mean_and_votes` does.

    `windows` maps a batch of window indices to the input of `predict`, which returns probabilities,
    shape (n, classes).
    """
    return mean_and_votes(np.concatenate([predict(windows(picks)) for picks in excerpt.batches]))


def mean_and_votes(proba: np.ndarray) -> np.ndarray:
    """Reduce probabilities, shape (windows, classes), to shape (2, classes).

    The first row is each class's mean probability. The second is the number of windows in which the
    class was the most probable.
    """
    votes = np.bincount(proba.argmax(axis=1), minlength=proba.shape[1])
    return np.stack([proba.mean(axis=0, dtype=float), votes])
