"""A model's score for each second. Mining, evaluation and `ictal detect` all come here."""

from itertools import pairwise
from typing import Protocol, runtime_checkable

import numpy as np

from ictal.features.frontend import Frames, FrontEnd
from ictal.models.base import Predictor
from ictal.signals.timeline import Timeline

_BATCH = 256
_BATCH_VALUES = 2**23


@runtime_checkable
class _Slider(Protocol):
    def slide(self, frames: Frames, start: int, stop: int) -> np.ndarray: ...


def raw_scores(
    predictor: Predictor, front: FrontEnd, frames: Frames, timeline: Timeline
) -> np.ndarray:
    """Return the model's seizure probability for each second, before any smoothing."""
    if isinstance(predictor, _Slider):
        return _from_frames(predictor, front, frames, timeline)
    first, held = front.windows(timeline)
    out = np.empty(len(timeline), np.float32)
    step, most = _BATCH * min(front.stride_s, 4), max(1, _BATCH_VALUES // front.window_values)
    for start in range(0, len(out), step):
        rows = slice(start, start + step)
        _, distinct, shared = np.unique(first[rows], return_index=True, return_inverse=True)
        indices = front.frame_indices(first[rows][distinct], held[rows][distinct])
        low, high = int(indices.min()), int(indices.max()) + 1
        block, batches = frames[low:high], np.split(indices - low, range(most, len(indices), most))
        found = [predictor.predict_proba(front.finish(block[batch])) for batch in batches]
        out[rows] = np.concatenate(found)[shared, 1]
    return out


def _from_frames(
    slider: _Slider, front: FrontEnd, frames: Frames, timeline: Timeline
) -> np.ndarray:
    """A second gets the mean of the frames centred in it, or the longer one that it is in."""
    out, hop_s = np.empty(len(timeline), np.float32), front.features.hop_s
    bounds = pairwise(front.frame_bounds(timeline).tolist())
    for rows, (start, stop) in zip(timeline.slices(), bounds, strict=True):
        scores, seconds = slider.slide(frames, start, stop), np.arange(rows.stop - rows.start)
        if hop_s > 1:
            out[rows] = scores[np.minimum(((seconds + 0.5) / hop_s).astype(int), len(scores) - 1)]
        else:
            firsts = np.minimum(np.ceil(seconds / hop_s - 0.5 - 1e-6).astype(int), len(scores) - 1)
            counts = np.diff(firsts, append=len(scores))
            out[rows] = np.add.reduceat(scores, firsts) / np.maximum(counts, 1)
    return out
