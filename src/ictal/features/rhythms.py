"""Features of what an EEG reader looks for in one channel: its spectrum, rhythm and waveform."""

from functools import cache
from typing import Annotated, Literal

import numpy as np
from pydantic import Field
from scipy import fft

from ictal.core.settings import ADDED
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
_AT_A_TIME = 2**20  # Samples. With fewer, threads spend longer waiting for each other.
_OWN_FEATURES, _SYNCHRONY_FEATURES = 40, 6
_SYNCHRONY_BANDS = ((2, 20, 0.5), (22, 35, 0), (8, 25, 1), (1.5, 25, _WHITENING / 2))
"""As `_SHAPE_BANDS`, for waves, muscle, spikes and the spectrum's peaks."""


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
    synchrony: Annotated[bool, ADDED] = False
    """Add 6 features of how alike the channel is to the others, in waveform and in spectrum. They
    tell a rhythm with a field on the scalp from the fault of one electrode."""

    SLOWEST_HZ = 90

    @property
    def _count(self) -> int:
        return _OWN_FEATURES + _SYNCHRONY_FEATURES * self.synchrony

    def transform(self, frames: np.ndarray) -> np.ndarray:
        firsts = range(0, len(frames) or 1, step := max(1, _AT_A_TIME // max(frames[:1].size, 1)))
        return np.concatenate([self._transform(frames[at : at + step]) for at in firsts])

    def _transform(self, frames: np.ndarray) -> np.ndarray:
        frames, steps = np.array(frames, order="C"), np.empty(frames.shape, frames.dtype)
        frames -= (np.einsum("...i->...", frames) / np.float32(frames.shape[-1]))[..., None]
        np.subtract(frames.ravel()[1:], frames.ravel()[:-1], steps.ravel()[1:])
        steps[..., 0] = 0
        step_rms = np.sqrt(_mean_square(_in_parts(steps)))
        usable = (step_rms.min(axis=-1) > _FLAT_UV) & (_mean_square(frames) < _ARTEFACT_UV**2)
        out = np.full((*usable.shape, self._count), np.nan, np.float32)
        if len(rows := frames.reshape(-1, frames.shape[-1]) if usable.all() else frames[usable]):
            spectrum = self._tapered_spectrum(rows)
            found = [*self._spectral_features(rows), *self._shape_features(spectrum)]
            if self.synchrony:
                found += self._synchrony_features(spectrum, usable)
            out[usable] = np.column_stack(found)
        return out

    def _tapered_spectrum(self, rows: np.ndarray) -> np.ndarray:
        size = rows.shape[1]
        from_end = np.minimum(np.arange(size), np.arange(size)[::-1]) / (0.1 * size)
        return fft.rfft(rows * np.sin(np.pi / 2 * np.minimum(from_end, 1), dtype="f4") ** 2)

    @cache  # noqa: B019 (there are only a few settings)
    def _gains(self, low: float, high: float, order: float) -> np.ndarray:
        hertz = np.maximum(self.bins_hz, 0.1)
        gains = hertz**order / np.sqrt((1 + (low / hertz) ** 8) * (1 + (hertz / high) ** 16))
        return gains.astype(np.float32)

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

    def _shape_features(self, spectrum: np.ndarray) -> list[np.ndarray]:
        size, found = self.frame_samples, []
        for band, edges in enumerate(_SHAPE_BANDS):
            own = spectrum * self._gains(*edges)
            signal = fft.irfft(own, size)
            envelope = _mean_square(_in_parts(signal)) + np.float32(_FLOOR)
            variance = envelope.mean(axis=1)
            signal *= (variance**-0.5)[:, None]
            squares, logs = signal * signal, np.log(envelope) / 2
            found += [np.log(_mean_square(squares) + 1e-3), np.log(logs.std(axis=1) + 0.01)]
            found.append(logs.min(axis=1) - np.log(variance) / 2)
            if band < 2:  # The sign of the skew would depend on which way round a pair is.
                skew = np.einsum("ij,ij->i", squares, signal) / size
                found += [np.sqrt(np.abs(skew) + 1e-3), *self._autocorrelation_features(own, size)]
        return found

    def _autocorrelation_features(self, spectrum: np.ndarray, size: int) -> list[np.ndarray]:
        """Return the autocorrelation's highest peak, its peak at long lags, and its persistence."""
        slow, far, longest = (
            round(lag_s * self.sfreq) for lag_s in (_SLOW_LAG_S, _FAR_LAG_S, _LONGEST_LAG_S)
        )
        lags = _power(spectrum) @ _cosines(size, min(longest, size // 2))
        lags /= lags[:, :1] + np.float32(_FLOOR)
        lags *= np.arange(lags.shape[1]) >= np.argmax(lags < 0, axis=1)[:, None]
        return [lags.max(axis=1), lags[:, slow:].max(axis=1), np.abs(lags[:, far:]).mean(axis=1)]

    def _synchrony_features(self, spectrum: np.ndarray, usable: np.ndarray) -> list[np.ndarray]:
        """Return each row's correlations with the other usable channels of its frame."""
        every = np.zeros((*usable.shape, spectrum.shape[1]), np.complex64)
        every[usable] = spectrum
        *bands, peaks = (self._gains(*edges) for edges in _SYNCHRONY_BANDS)
        # By Parseval's theorem, two signals correlate as their spectra do.
        waves, muscle, spikes = (_likeness(every.view("f4") * own.repeat(2)) for own in bands)
        kept = slice(*np.searchsorted(self.bins_hz, _PEAKS_HZ))
        power = _power(every[..., kept]) * peaks[kept] ** 2
        power = _likeness(power / (power.max(axis=-1, keepdims=True) + np.float32(_FLOOR)))
        others = np.maximum(usable.sum(axis=1, keepdims=True) - 1, 1)
        ranked = np.sort(np.pad(waves, ((0, 0), (0, 0), (0, 1))), axis=-1)
        means = (own.sum(axis=-1) / others for own in (waves, spikes, power))
        return [own[usable] for own in (ranked[..., -1], ranked[..., -2], muscle.max(-1), *means)]

    def groups(self, size: int) -> dict[str, list[int]]:
        named = {
            "amplitude": [16],
            "a peak in the spectrum": range(17, 23),
            "sharpness of the waves": [23, 26, 30, 33, 37],
            "steadiness of the amplitude": [24, 25, 31, 32, 38, 39],
            "rhythmicity": [27, 28, 29, 34, 35, 36],
            "synchrony between channels": range(_OWN_FEATURES, size),
        }
        return super().groups(size) | {name: list(own) for name, own in named.items() if own}

    def gain_response(self) -> np.ndarray:
        return np.eye(self._count)[len(_EDGES_HZ) - 1]

    def frequencies(self) -> np.ndarray:
        middles = np.sqrt(_EDGES_HZ[:-1] * _EDGES_HZ[1:])
        return np.r_[middles, np.full(self._count - len(middles), np.nan)]


def _power(spectrum: np.ndarray) -> np.ndarray:
    power = np.abs(spectrum)
    return np.square(power, out=power)


@cache
def _cosines(size: int, lags: int) -> np.ndarray:
    """Return the matrix that maps a power spectrum to the first lags of its inverse transform."""
    return np.ascontiguousarray(fft.irfft(np.eye(size // 2 + 1), size)[:, :lags], np.float32)


def _likeness(rows: np.ndarray) -> np.ndarray:
    """Map (n, channels, values) to the absolute cosine of each pair, with 0 on the diagonal."""
    products = np.abs(rows @ rows.swapaxes(1, 2))
    lengths = np.sqrt(products.diagonal(axis1=1, axis2=2)) + np.float32(_FLOOR)
    return (
        products / lengths[:, :, None] / lengths[:, None] * (1 - np.eye(rows.shape[1], dtype="f4"))
    )


def _in_parts(signal: np.ndarray) -> np.ndarray:
    return signal.reshape(*signal.shape[:-1], _PARTS, -1)


def _mean_square(signal: np.ndarray) -> np.ndarray:
    return np.einsum("...i,...i->...", signal, signal) / np.float32(signal.shape[-1])
