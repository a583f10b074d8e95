"""Reading any stretch of a recording at any rate."""

import math
from collections import defaultdict
from collections.abc import Sequence
from fractions import Fraction
from functools import lru_cache

import numpy as np
import soxr

from ictal.signals.recording import Recording

# Context on each side, in samples of the slower rate. It exceeds half of soxr's filter.
_MARGIN = 128
_MAX_ALIGNMENT_S = 16
_TILE_S = 4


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


def reach_s(source: float, sfreq: float) -> tuple[float, float]:
    """How much signal before and after a sample can bear on it, once it is resampled."""
    if source == sfreq:
        return 0.0, 0.0
    after_s = _TILE_S + (_margin(source, sfreq) + 2) / source
    return after_s + (_period(source, sfreq) or 0) / source, after_s


def _margin(source: float, sfreq: float) -> int:
    return math.ceil(_MARGIN * max(1, source / sfreq))


def _period(source: float, sfreq: float) -> int | None:
    """How many of the source's samples lie between two that both rates share, if few do."""
    period = Fraction(sfreq / source).limit_denominator(10**6).denominator
    return period if period <= _MAX_ALIGNMENT_S * source else None


def _at_rate(
    recording: Recording, picks: list[int], sfreq: float, segment: int, start: int, stop: int
) -> np.ndarray:
    """Resample in fixed tiles, so that a sample has the same bits however it is read."""
    source = recording.channels[picks[0]].sfreq
    if source == sfreq:
        return _padded(recording, picks, segment, start, stop)
    ratio, size, margin = sfreq / source, round(_TILE_S * sfreq), _margin(source, sfreq)
    period, tiles = _period(source, sfreq), range(start // size * size, stop, size)
    # Begin on a sample that both rates share. Where there is none nearby, the error in time is
    # under half a sample, and it does not build up.
    firsts = [(math.floor(at / ratio) - margin) // (period or 1) * (period or 1) for at in tiles]
    lasts = [math.ceil((at + size) / ratio) + margin for at in tiles]
    signal = _padded(recording, picks, segment, firsts[0], lasts[-1])
    out = np.empty((len(picks), len(tiles), size), np.float32)
    for own, at, first, last in zip(out.swapaxes(0, 1), tiles, firsts, lasts, strict=True):
        piece = signal[:, first - firsts[0] : last - firsts[0]]
        # The filter's rounding error scales with the level, which for DC amplifiers dwarfs the EEG.
        level, skip = piece[:, piece.shape[1] // 2, None].copy(), at - round(first * ratio)
        np.add(_resampled(piece - level, source, sfreq, period)[:, skip : skip + size], level, own)
    return out.reshape(len(picks), -1)[:, start - tiles[0] : stop - tiles[0]]


def _resampled(signal: np.ndarray, source: float, sfreq: float, period: int | None) -> np.ndarray:
    if period is None:
        return np.stack([soxr.resample(row, source, sfreq) for row in signal])
    from scipy import fft

    size = fft.next_fast_len(-(-signal.shape[1] // period), real=True) * period
    response = _response(source, sfreq, size)
    spectra = fft.rfft(signal, size)[:, : len(response)] * response
    return fft.irfft(spectra, round(size * sfreq / source))


@lru_cache(maxsize=32)
def _response(source: float, sfreq: float, size: int) -> np.ndarray:
    """soxr's filter as a gain for each frequency. On short tiles, that is quicker than soxr."""
    pulse, length = np.zeros(size), round(size * sfreq / source)
    pulse[size // 2] = 1
    bins = min(size, length) // 2 + 1
    heard = np.fft.rfft(soxr.resample(pulse, source, sfreq), length)
    return (heard[:bins] / np.fft.rfft(pulse)[:bins]).astype(np.complex64)


def _padded(
    recording: Recording, picks: list[int], segment: int, start: int, stop: int
) -> np.ndarray:
    """Read at the channels' own rate, mirroring the signal past the segment's ends."""
    last = recording.n_samples(picks[0], segment) - 1
    if start >= 0 and stop <= last + 1:
        return recording.read(picks, segment, start, stop)
    places = last - np.abs(np.arange(start, stop) % max(2 * last, 1) - last)
    low = int(places.min())
    return recording.read(picks, segment, low, int(places.max()) + 1)[:, places - low]
