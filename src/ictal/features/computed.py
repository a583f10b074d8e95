"""Computing a recording's frames. A frame comes out the same in whatever range it is asked for."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ictal.core.errors import IctalError
from ictal.features.base import FeatureSet
from ictal.features.frontend import FrontEnd
from ictal.signals.derivation import Derivation
from ictal.signals.recording import Recording
from ictal.signals.resample import resampled_length
from ictal.signals.timeline import Timeline

_BLOCK_S = 256


def read_finite(
    recording: Recording,
    derivation: Derivation,
    features: FeatureSet,
    segment: int,
    start: int,
    stop: int,
) -> np.ndarray:
    """Read at the features' rate and through their filter, which sees the signal on both sides."""
    taps = features.taps()
    half = 0 if taps is None else len(taps) // 2
    signal = derivation.read(recording, features.sfreq, segment, start - half, stop + half)
    if not np.isfinite(signal).all():
        raise IctalError(f"{recording.name} holds samples that are NaN or infinite.")
    if taps is None:
        return signal
    from scipy import fft

    size = fft.next_fast_len(signal.shape[1], real=True)
    filtered = fft.irfft(fft.rfft(signal.astype(float), size) * fft.rfft(taps, size), size)
    return filtered[:, 2 * half : signal.shape[1]].astype(np.float32)


def compute_frames(
    recording: Recording, derivation: Derivation, front: FrontEnd, segment: int, numbers: np.ndarray
) -> np.ndarray:
    """Return some frames in a row, which are counted from their segment's start."""
    features, width = front.features, front.features.frame_samples
    length = resampled_length(recording, segment, features.sfreq)
    starts = np.rint((numbers + 0.5) * features.hop_s * features.sfreq - width / 2).astype(int)
    starts = np.clip(starts, 0, max(length - width, 0))
    start, stop = int(starts[0]), min(int(starts[-1]) + width, length)
    signal = read_finite(recording, derivation, features, segment, start, stop)
    if length < width:
        signal = np.pad(signal, ((0, 0), (0, width - length)), mode="reflect")
    frames = sliding_window_view(signal, width, axis=1).swapaxes(0, 1)[starts - start]
    return front.transform(frames, derivation.present)


class ComputedFrames:
    """A recording's frames, computed a block at a time when they are asked for.

    The store is filled from this class, so stored and freshly computed features are equal.
    """

    def __init__(self, recording: Recording, front: FrontEnd) -> None:
        self._recording, self._front = recording, front
        self.derivation = front.derive(recording.channels, recording.name)
        self._bounds = front.frame_bounds(Timeline(recording.segments))
        step = max(1, round(_BLOCK_S / front.features.hop_s))
        starts = [
            np.arange(a, b, step) for a, b in zip(self._bounds, self._bounds[1:], strict=False)
        ]
        self._edges = np.concatenate([*starts, self._bounds[-1:]])
        self.n_blocks = len(self._edges) - 1
        self._recent: dict[int, np.ndarray] = {}

    def __getitem__(self, rows: slice) -> np.ndarray:
        first, last = np.searchsorted(self._edges, [rows.start, rows.stop - 1], side="right") - 1
        self._recent = {
            i: self._recent[i] if i in self._recent else self.block(i)
            for i in range(first, last + 1)
        }
        skip = rows.start - self._edges[first]
        return np.concatenate(list(self._recent.values()))[skip : skip + rows.stop - rows.start]

    def block(self, index: int) -> np.ndarray:
        segment = int(np.searchsorted(self._bounds, self._edges[index], side="right")) - 1
        numbers = np.arange(self._edges[index], self._edges[index + 1]) - self._bounds[segment]
        return compute_frames(self._recording, self.derivation, self._front, segment, numbers)
