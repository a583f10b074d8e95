"""Where a recording's training windows lie."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ictal.dataset.record import NO_LABEL, Record
from ictal.features.frontend import FrontEnd
from ictal.models.base import Spans

_SEIZURE_HOP, _CALM_HOP, _SEIZURE_FREE_HOP = 1 / 3, 1, 5


class Cuts(NamedTuple):
    """A recording's windows."""

    first: np.ndarray
    """The first frame of each."""
    frames: np.ndarray
    """How many it has."""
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


def cut_by_stride(front: FrontEnd, record: Record, stride_s: int | None = None) -> Cuts:
    """A window for each stride. It is a seizure if any of the stride's seconds is in one."""
    timeline, by_second, stride_s = record.timeline, record.labels(), stride_s or front.stride_s
    segment, second = timeline.locate(np.arange(len(timeline)))
    rows = np.flatnonzero(second % stride_s == 0)
    first, held = (values[rows] for values in front.windows(timeline, stride_s))
    seconds = np.diff(rows, append=len(timeline))
    whole = (held == front.window_frames) & (seconds == stride_s)
    labels = np.minimum.reduceat(by_second, rows)
    labels[np.maximum.reduceat(by_second, rows) == 1] = 1
    labels[~whole] = NO_LABEL
    followed = first + 2 * front.window_frames <= front.frame_bounds(timeline)[segment[rows] + 1]
    middles = rows + seconds // 2
    shift = np.abs(first - front.windows(timeline)[0][middles]).astype(float)
    scored_with = np.cumsum(second % front.stride_s == 0)
    shift[(labels == 0) & np.isin(scored_with[middles], scored_with[by_second == 1])] = np.inf
    return Cuts(first, held, labels, followed, middles, shift, int(seconds[~whole].sum()))


def cut_into_spans(
    front: FrontEnd, record: Record, spans: Spans, stride_s: int | None = None
) -> Cuts:
    """Windows of each length that lie wholly in one label, with real context around them.

    By default they step by a third of their length in seizures, by all of it in background, and by
    five times it in a recording with no seizure.
    """
    timeline, labels, hop_s = record.timeline, record.labels(), front.features.hop_s
    hops = {1: _SEIZURE_HOP, 0: _CALM_HOP if 1 in labels else _SEIZURE_FREE_HOP}
    bounds, found, too_short_s = front.frame_bounds(timeline), [np.zeros((3, 0), int)], 0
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
