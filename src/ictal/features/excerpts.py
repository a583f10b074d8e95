"""Windows that lie within one span of a recording, such as a seizure."""

from itertools import pairwise

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ictal.features.computed import read_finite
from ictal.features.frontend import FrontEnd
from ictal.signals.recording import Recording
from ictal.signals.timeline import Timeline

Span = tuple[float, float]
_BATCH = 256


class Excerpt:
    """The recorded pieces of a span, end to end at the features' rate. No window crosses a gap."""

    def __init__(self, front: FrontEnd, timeline: Timeline, span: Span) -> None:
        self._front, spans, sfreq = front, timeline.segment_spans, front.features.sfreq
        segments = np.flatnonzero((spans[:, 0] < span[1]) & (spans[:, 1] > span[0]))
        starts_s, stops_s = spans[segments, :1], spans[segments, 1:]
        first, last = np.rint((np.clip(span, starts_s, stops_s) - starts_s) * sfreq).astype(int).T
        first = np.maximum(np.minimum(first, last - 1), 0)
        self.pieces = np.stack([segments, first, np.maximum(last, 1)], axis=1)
        """A segment, and the samples at which the piece starts and stops in it."""
        self._bounds = np.concatenate([[0], np.cumsum(self.pieces[:, 2] - first)])
        self.samples = int(self._bounds[-1])
        width, steps = self._width(front.window_frames), []
        hop = max(1, int(width * (1 - (front.overlap or 0)) + 1e-6))
        for low, high in pairwise(self._bounds):
            steps.append(np.arange(low, high - width + 1, hop))
        self.starts = np.concatenate([np.zeros(0, int), *steps])
        """The first sample of each whole window."""

    @property
    def batches(self) -> list[np.ndarray]:
        """The windows that are scored. With no whole one, the longest piece is padded into one."""
        count = max(len(self.starts), 1)
        return np.split(np.arange(count), range(_BATCH, count, _BATCH))

    @property
    def followed(self) -> np.ndarray:
        """Whether a whole window comes straight after each."""
        ends = self._bounds[np.searchsorted(self._bounds, self.starts, side="right")]
        return self.starts + self._width(2 * self._front.window_frames) <= ends

    def read(self, recording: Recording) -> np.ndarray:
        """Return the signal, shape (channels, samples). A masked channel is NaN."""
        front = self._front
        derivation = front.derive(recording.channels, recording.name)
        signal = np.full((len(derivation.names), self.samples), np.nan, np.float32)
        for at, (segment, first, last) in zip(self._bounds, self.pieces.tolist(), strict=False):
            signal[derivation.present, at : at + last - first] = read_finite(
                recording, derivation, front.features, segment, first, last
            )
        return signal

    def windows(self, signal: np.ndarray, picks: np.ndarray, length: int = 1) -> np.ndarray:
        """Compute some windows, each `length` times as long: (n, frames, channels, features)."""
        front, present = self._front, ~np.isnan(signal[:, 0])
        offsets, starts = self._offsets(front.window_frames * length), self.starts
        if not len(starts):
            longest = np.argmax(np.diff(self._bounds))
            piece = signal[:, self._bounds[longest] : self._bounds[longest + 1]]
            lacking = self._width(front.window_frames) - piece.shape[1]
            signal, starts = np.pad(piece, ((0, 0), (0, lacking)), "reflect"), np.zeros(1, int)
        frames = sliding_window_view(signal, front.features.frame_samples, axis=1).swapaxes(0, 1)
        frames = frames[(starts[picks, None] + offsets).ravel()]
        found = front.transform(frames if present.all() else frames[:, present], present)
        return front.finish(found.reshape(len(picks), len(offsets), *found.shape[1:]), length)

    def _offsets(self, frames: int) -> np.ndarray:
        features = self._front.features
        return np.rint(np.arange(frames) * features.hop_s * features.sfreq).astype(int)

    def _width(self, frames: int) -> int:
        return int(self._offsets(frames)[-1]) + self._front.features.frame_samples
