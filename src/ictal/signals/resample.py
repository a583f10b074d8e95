"""Reading any stretch of a recording at any rate."""

import math
from collections import defaultdict
from collections.abc import Sequence
from fractions import Fraction

import numpy as np
import soxr

from ictal.signals.recording import Recording

# Context on each side, in samples of the slower rate. It exceeds half of soxr's filter, so a
# stretch comes out the same whether it is read alone or within a longer one.
_MARGIN = 128
_MAX_ALIGNMENT_S = 64


def resampled_length(recording: Recording, segment: int, sfreq: float) -> int:
    return max(1, round(recording.segments[segment].duration_s * sfreq))


def read_resampled(
    recording: Recording, picks: Sequence[int], sfreq: float, segment: int, start: int, stop: int
) -> np.ndarray:
    """Read samples `start:stop` of a segment, counted at `sfreq`. No filter crosses a gap.

    Returns
    -------
    ndarray of float32, shape (len(picks), stop - start)
    """
    rows_by_rate = defaultdict(list)
    for row, pick in enumerate(picks):
        rows_by_rate[recording.channels[pick].sfreq].append(row)
    out = np.empty((len(picks), stop - start), np.float32)
    for rows in rows_by_rate.values():
        out[rows] = _at_rate(recording, [picks[row] for row in rows], sfreq, segment, start, stop)
    return out


def _at_rate(
    recording: Recording, picks: list[int], sfreq: float, segment: int, start: int, stop: int
) -> np.ndarray:
    source = recording.channels[picks[0]].sfreq
    if source == sfreq:
        return _padded(recording, picks, segment, start, stop)
    ratio = sfreq / source
    margin = math.ceil(_MARGIN * max(1, 1 / ratio))
    # Begin on a sample that both rates share. Where there is none nearby, the error in time is
    # under half a sample, and it does not build up.
    period = Fraction(ratio).limit_denominator(10**6).denominator
    period = period if period <= _MAX_ALIGNMENT_S * source else 1
    first = (math.floor(start / ratio) - margin) // period * period
    signal = _padded(recording, picks, segment, first, math.ceil(stop / ratio) + margin)
    # The filter's rounding error scales with the level, which for DC amplifiers dwarfs the EEG.
    level = signal.mean(axis=1, keepdims=True)
    skip = start - round(first * ratio)
    rows = [soxr.resample(row, source, sfreq)[skip : skip + stop - start] for row in signal - level]
    return np.stack(rows) + level


def _padded(
    recording: Recording, picks: list[int], segment: int, start: int, stop: int
) -> np.ndarray:
    """Read at the channels' own rate, mirroring the signal past the segment's ends."""
    length = recording.n_samples(picks[0], segment)
    low, high = min(max(start, 0), length - 1), min(stop, length)
    signal = recording.read(picks, segment, low, high)
    if (low, high) == (start, stop):
        return signal
    padded = np.pad(signal, ((0, 0), (max(low - start, 0), stop - high)), mode="reflect")
    return padded[:, start - stop :]
