"""Features of what an EEG reader looks for in one channel: its spectrum, rhythm and waveform."""

from typing import Literal

import numpy as np
from pydantic import Field
from scipy import fft

from ictal.features.base import FeatureSet

_EDGES_HZ = np.array([0.5, 1, 1.5, 2, 2.75, 3.5, 4.5, 6, 7.5, 9.5, 12, 15, 19, 24, 30, 37, 45])
_SHAPE_BANDS = ((1.5, 20, 0), (3, 25, 1), (22, 35, 0))
"""For waves, spikes and muscle: a band in Hz, and the order of the derivative that is taken."""
_PEAKS_HZ = (1.5, 25)
_WHITENING = 1.3  # The power of resting EEG falls roughly as frequency to this power.
_PARTS = 8
_SLOW_LAG_S, _FAR_LAG_S, _LONGEST_LAG_S = 0.4, 0.25, 1.12
_FLAT_UV, _ARTEFACT_UV = 0.05, 5000
_FLOOR = 1e-9
_FEATURE_COUNT = 40


class Rhythms(FeatureSet):
    """40 features of each channel, from frequencies below 45 Hz. Only one depends on the gain.

    They are the spectrum in 16 bands, with its level, entropy and peak, and the kurtosis, skewness,
    envelope and autocorrelation in bands for waves, spikes and muscle. A channel is masked in a
    frame where an eighth of the frame is flat, or where its RMS amplitude reaches 5 mV.
    """

    sfreq: Literal[100] = 100
    """The sampling rate that the signal is resampled to, in Hz."""
    frame_s: Literal[2, 4, 8] = 4
    """The length of each frame, in seconds."""
    hop_s: float = Field(2, ge=0.01, le=60)
    """The step from one frame to the next, in seconds."""

    SLOWEST_HZ = 90

    def transform(self, frames: np.ndarray) -> np.ndarray:
        frames = frames - frames.mean(axis=-1, keepdims=True)
        step_rms = np.sqrt(_mean_square(_in_parts(np.diff(frames, prepend=frames[..., :1]))))
        usable = (step_rms.min(axis=-1) > _FLAT_UV) & (_mean_square(frames) < _ARTEFACT_UV**2)
        out = np.full((*usable.shape, _FEATURE_COUNT), np.nan, np.float32)
        if len(rows := frames[usable]):
            out[usable] = np.column_stack(
                [*self._spectral_features(rows), *self._shape_features(rows)]
            )
        return out

    def _spectral_features(self, rows: np.ndarray) -> list[np.ndarray]:
        hertz, taper = self.bins_hz, np.hanning(rows.shape[1] + 1)[:-1].astype(np.float32)
        power = _power(fft.rfft(rows * taper)) + np.float32(_FLOOR)
        bands = (
            np.log(np.add.reduceat(power, np.searchsorted(hertz, _EDGES_HZ), axis=1)[:, :-1]) / 2
        )
        level = bands.mean(axis=1)
        found, kept = [bands - level[:, None], level], slice(*np.searchsorted(hertz, _PEAKS_HZ))
        for whitening in (0, _WHITENING):
            relative = power[:, kept] * (hertz[kept] ** whitening).astype(np.float32)
            relative /= relative.sum(axis=1, keepdims=True)
            peaks = relative[:, 2:] + relative[:, 1:-1] + relative[:, :-2]
            sharp = peaks * peaks * peaks  # Where the peak lies, with no jump between rivals.
            where = (sharp * np.log(hertz[kept][1:-1], dtype=np.float32)).sum(axis=1)
            entropy = -(relative * np.log(relative + np.float32(_FLOOR))).sum(axis=1)
            found += [entropy, np.log(peaks.max(axis=1)), where / sharp.sum(axis=1)]
        return found

    def _shape_features(self, rows: np.ndarray) -> list[np.ndarray]:
        size, hertz = rows.shape[1], np.maximum(self.bins_hz, 0.1)
        from_end = np.minimum(np.arange(size), np.arange(size)[::-1]) / (0.1 * size)
        spectrum = fft.rfft(rows * np.sin(np.pi / 2 * np.minimum(from_end, 1), dtype="f4") ** 2)
        found = []
        for band, (low, high, order) in enumerate(_SHAPE_BANDS):
            gains = hertz**order / np.sqrt((1 + (low / hertz) ** 8) * (1 + (hertz / high) ** 16))
            own = spectrum * gains.astype(np.float32)
            signal = fft.irfft(own, size)
            envelope = _mean_square(_in_parts(signal)) + np.float32(_FLOOR)
            variance = envelope.mean(axis=1)
            squares, logs = signal * signal / variance[:, None], np.log(envelope) / 2
            found += [np.log(_mean_square(squares) + 1e-3), np.log(logs.std(axis=1) + 0.01)]
            found.append(logs.min(axis=1) - np.log(variance) / 2)
            if band < 2:  # The sign of the skew would depend on which way round a pair is.
                skew = np.einsum("ij,ij->i", squares, signal) / size / np.sqrt(variance)
                found += [np.sqrt(np.abs(skew) + 1e-3), *self._autocorrelation_features(own, size)]
        return found

    def _autocorrelation_features(self, spectrum: np.ndarray, size: int) -> list[np.ndarray]:
        """Return the autocorrelation's highest peak, its peak at long lags, and its persistence."""
        slow, far, longest = (
            round(lag_s * self.sfreq) for lag_s in (_SLOW_LAG_S, _FAR_LAG_S, _LONGEST_LAG_S)
        )
        lags = fft.irfft(_power(spectrum), size)[:, : min(longest, size // 2)]
        lags = lags / (lags[:, :1] + np.float32(_FLOOR))
        lags *= np.arange(lags.shape[1]) >= np.argmax(lags < 0, axis=1)[:, None]
        return [lags.max(axis=1), lags[:, slow:].max(axis=1), np.abs(lags[:, far:]).mean(axis=1)]

    def gain_response(self) -> np.ndarray:
        return np.eye(_FEATURE_COUNT)[len(_EDGES_HZ) - 1]

    def frequencies(self) -> np.ndarray:
        middles = np.sqrt(_EDGES_HZ[:-1] * _EDGES_HZ[1:])
        return np.r_[middles, np.full(_FEATURE_COUNT - len(middles), np.nan)]


def _power(spectrum: np.ndarray) -> np.ndarray:
    return spectrum.real**2 + spectrum.imag**2


def _in_parts(signal: np.ndarray) -> np.ndarray:
    return signal.reshape(*signal.shape[:-1], _PARTS, -1)


def _mean_square(signal: np.ndarray) -> np.ndarray:
    return np.einsum("...i,...i->...", signal, signal) / np.float32(signal.shape[-1])
