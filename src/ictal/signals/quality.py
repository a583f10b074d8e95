"""Finding the signal that is not EEG, so that it is masked before any features are computed.

A segment is judged in epochs of 2 s that count from its start, so a verdict does not depend on the
range that is asked for. The limits lie beyond what the seizures of the CHB-MIT excerpt reach:
docs/commands.md lists them.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ictal.core.messages import IctalError
from ictal.signals.montages import Derivation
from ictal.signals.recording import Recording, reach_s, read_resampled

_EPOCH_S = 2
_SPECTRUM_S = 2 * _EPOCH_S
_FLAT_UV = 1e-3
_RAIL_UV = 20  # A constant channel nearer to 0 than this may be the reference, and is sound.
_RAIL_FRACTION = 0.5
_LARGEST_RMS_UV = 2500
_OWN_WEIGHT = 0.5  # An electrode with less weight in a channel is only part of its reference.

_TONE_HZ = (0.75, 35)  # Mains hum is no fault, and at 100 Hz its alias is at 40 Hz.
_TONE_FRACTION = 0.3
_SHOULDER_BINS = np.array([-6, -5, -4, -3, 3, 4, 5, 6])
_TONE_IN_ONE, _TONE_IN_FEW, _TONE_IN_MOST = 3000, 500, 150
_FEW_CHANNELS = 3

_NOISE_EDGES_HZ = np.array([1, 4, 8, 14, 22, 32, 42])
_NOISE_DEVIATION = 1.1  # White noise has 0.95. The EEG's median is 5 to 7.


def quality_reach_s(rates: Sequence[float]) -> tuple[float, float]:
    """Return how many seconds of signal before and after a moment can affect its verdict."""
    before_s, after_s = np.max([reach_s(rate, max(rates)) for rate in rates], axis=0)
    own_s = _EPOCH_S + _SPECTRUM_S + 2 / min(rates)
    return float(own_s + before_s), float(own_s + after_s)


@dataclass(frozen=True)
class Quality:
    """The verdicts on some consecutive epochs of one segment."""

    first: int
    """The number of the first epoch."""
    railing: np.ndarray
    """Whether each recorded channel of `Derivation.picks` is at its rail: (picks, epochs)."""
    bad: np.ndarray
    """Whether each derived channel is masked: (channels present, epochs)."""

    def bad_between(self, starts_s: np.ndarray, stops_s: np.ndarray) -> np.ndarray:
        """Flag the channels that are masked anywhere in each span: (spans, channels present)."""
        counts = np.cumsum(np.pad(self.bad, ((0, 0), (1, 0))), axis=1)
        low, high = self._epochs(starts_s), self._epochs(stops_s - 1e-6) + 1
        return (counts[:, high] > counts[:, low]).T

    def without_rails(self, recorded: np.ndarray, start: int, sfreq: float) -> np.ndarray:
        """Replace what is railing by the mean of the rest, which takes it out of an average.

        `recorded` has a row for each of the picks, and begins at the segment's sample `start`.
        """
        if not self.railing.any():
            return recorded
        railing = self.railing[:, self._epochs((start + np.arange(recorded.shape[1])) / sfreq)]
        rest = recorded.sum(axis=0, where=~railing) / np.maximum((~railing).sum(axis=0), 1)
        return np.where(railing, rest.astype(np.float32), recorded)

    def _epochs(self, times_s: np.ndarray) -> np.ndarray:
        return np.clip((times_s // _EPOCH_S).astype(int) - self.first, 0, self.bad.shape[1] - 1)


def judge_quality(
    recording: Recording, derivation: Derivation, segment: int, start_s: float, stop_s: float
) -> Quality:
    """Judge the epochs of a segment that lie between two times, in seconds from its start.

    Any channel is masked where it is flat. An EEG channel is also masked where one of its
    electrodes is railing, where it is far too large, and where it is a pure tone. All of the EEG is
    masked where most of it is a tone, or white noise.
    """
    picks, duration_s = derivation.picks, recording.segments[segment].duration_s
    sfreq = max(recording.channels[pick].sfreq for pick in picks)
    length, count = max(1, round(duration_s * sfreq)), max(1, math.ceil(duration_s / _EPOCH_S))
    first = min(max(0, math.floor(start_s / _EPOCH_S)), count - 1)
    stop = max(min(math.ceil(stop_s / _EPOCH_S - 1e-6), count), first + 1)
    # A fault spoils the epochs beside it too, so those beside the range are judged as well.
    numbers = np.arange(max(first - 2, 0), min(stop + 2, count))
    epochs, spectra = (
        _Windows(own, seconds, sfreq, length)
        for own, seconds in ((numbers, _EPOCH_S), (numbers[numbers <= stop], _SPECTRUM_S))
    )
    low, high = min(epochs.low, spectra.low), max(epochs.high, spectra.high)
    recorded = read_resampled(recording, picks, sfreq, segment, low, high)
    if not np.isfinite(recorded).all():
        raise IctalError(f"{recording.name} holds samples that are NaN or infinite.")

    is_eeg = np.array([recording.channels[pick].kind == "eeg" for pick in picks])
    weights, derived = np.abs(derivation.weights), derivation.mix(recorded)
    railing = _is_railing(epochs.of(recorded, low)) & is_eeg[:, None]
    bad = np.ptp(epochs.of(derived, low), axis=-1) < _FLAT_UV
    on_rail = (weights >= _OWN_WEIGHT) @ railing
    spoilt = (weights >= _OWN_WEIGHT) @ (railing := _widened(railing, 1, 1))
    if (eeg := weights @ ~is_eeg == 0).any() and duration_s >= _SPECTRUM_S:
        live = ~(bad | on_rail)[eeg, : len(spectra.starts)]
        if railing.any() and (weights[weights > 0] < _OWN_WEIGHT).any():
            repair = Quality(int(numbers[0]), railing, bad)
            derived = derivation.mix(repair.without_rails(recorded, low, sfreq))
        found = _spectral_faults(spectra.of(derived[eeg], low), live, sfreq)
        found = np.pad(found, ((0, 0), (0, len(numbers) - len(spectra.starts))))
        spoilt[eeg] |= _widened(found, 1, 2)
    kept = slice(first - numbers[0], stop - numbers[0])
    return Quality(first, railing[:, kept], (bad | spoilt)[:, kept])


class _Windows:
    """Windows that begin with some epochs, and are shifted where they would leave the segment."""

    def __init__(self, epochs: np.ndarray, seconds: float, sfreq: float, length: int) -> None:
        self._width = min(max(1, int(seconds * sfreq)), length)
        self.starts = np.minimum((epochs * _EPOCH_S * sfreq).astype(int), length - self._width)
        self.low, self.high = int(self.starts[0]), int(self.starts[-1]) + self._width

    def of(self, signal: np.ndarray, start: int) -> np.ndarray:
        """Cut a signal that begins at the sample `start`: (channels, windows, samples)."""
        every, steps = (
            sliding_window_view(signal, self._width, axis=1),
            np.unique(np.diff(self.starts)),
        )
        if len(steps) == 1 and steps[0]:  # Evenly spaced ones need no copy.
            return every[:, self.low - start : self.high - self._width - start + 1 : steps[0]]
        return every[:, self.starts - start]


def _widened(flags: np.ndarray, before: int, after: int) -> np.ndarray:
    """Also flag this many epochs before and after each flagged one."""
    padded = np.pad(flags, ((0, 0), (after, before)))
    return sliding_window_view(padded, before + after + 1, axis=1).max(axis=-1)


def _is_railing(epochs: np.ndarray) -> np.ndarray:
    """Flag the epochs in which half of the samples have the highest or the lowest value."""
    low, high = epochs.min(axis=-1, keepdims=True), epochs.max(axis=-1, keepdims=True)
    needed, at_ends = max(_RAIL_FRACTION * epochs.shape[-1], 8), (epochs == low) | (epochs == high)
    far_out = np.maximum(-low, high)[..., 0] >= _RAIL_UV
    return far_out & (np.bitwise_count(np.packbits(at_ends, axis=-1)).sum(axis=-1) >= needed)


def _spectral_faults(windows: np.ndarray, live: np.ndarray, sfreq: float) -> np.ndarray:
    """Flag the channels of each window that are too large, a tone or white noise.

    `windows` has shape (channels, windows, samples), and `live` flags those with no other fault.
    """
    from scipy import fft

    size, kept = windows.shape[-1], _NOISE_EDGES_HZ[-1] * _SPECTRUM_S
    taper = np.hanning(size + 1)[:-1].astype(np.float32)
    power = np.empty((*live.shape, min(kept, size // 2 + 1)))
    for own, rows in zip(power, windows, strict=True):  # One channel fits the processor's cache.
        tapered = rows - (np.einsum("ij->i", rows) / np.float32(size))[:, None]
        tapered *= taper
        np.square(np.abs(fft.rfft(tapered)[:, :kept]), out=own, dtype=float)
    power += 1e-12
    low, high = (int(hertz * _SPECTRUM_S) for hertz in _TONE_HZ)
    if (high := min(high, power.shape[-1] - _SHOULDER_BINS[-1])) <= low:
        return np.zeros(live.shape, bool)
    total = power[..., low - 1 : high + 1].sum(axis=-1)
    too_large = 2 * total / size / (taper @ taper) > _LARGEST_RMS_UV**2

    # A machine holds its frequency, so its line is far narrower than that of any brain rhythm.
    peak = low + power[..., low:high].argmax(axis=-1, keepdims=True)
    line = np.take_along_axis(power, peak + np.arange(-1, 2), axis=-1)
    shoulders = np.take_along_axis(power, np.abs(peak + _SHOULDER_BINS), axis=-1)
    sharpness = line.mean(axis=-1) / shoulders.mean(axis=-1)
    sharpness *= line.sum(axis=-1) > _TONE_FRACTION * total

    channels = live.sum(axis=0)
    tone = sharpness > np.where(channels > _FEW_CHANNELS, _TONE_IN_MOST, _TONE_IN_FEW)
    in_most = [2 * (own & live).sum(axis=0) > channels for own in (tone, _is_white(power, sfreq))]
    return live & (too_large | (sharpness > _TONE_IN_ONE) | in_most[0] | in_most[1])


def _is_white(power: np.ndarray, sfreq: float) -> np.ndarray:
    """Flag the spectra whose bands differ no more than chance would make them."""
    edges = _NOISE_EDGES_HZ[0.9 * sfreq > 2 * _NOISE_EDGES_HZ] * _SPECTRUM_S
    if len(bins := np.diff(edges)) < 4:
        return np.zeros(power.shape[:-1], bool)
    levels = np.log(np.add.reduceat(power[..., : edges[-1]], edges[:-1], axis=-1) / bins)
    levels -= levels[..., 2:].mean(axis=-1, keepdims=True)
    # With a Hann window, it takes two bins to make one independent estimate.
    return (levels**2 * bins / 2).sum(axis=-1) / (len(bins) - 1) < _NOISE_DEVIATION**2
