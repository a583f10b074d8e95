"""Morlet wavelet power, computed separately for each window, after Nazarikov et al. (2024)."""

import math
from functools import lru_cache
from typing import Annotated, Self

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from pydantic import Field, model_validator
from scipy import fft

from ictal.core.settings import ADDED
from ictal.features.base import StoredSignal

_SIGMA_S = 1 / (2 * math.pi)  # As many cycles as hertz, so the spread in frequency is 1 Hz.
_REACH_S = 5 * _SIGMA_S
_BAND_HZ = 12
_CHUNK_VALUES = 2**16
_FLOOR = 1e-12
_MIN_DEVIATION = 1e-3


class Wavelets(StoredSignal):
    """Log Morlet power. Set `window_s` with it.

    The signal is stored, and each window is transformed by itself as it is read.
    """

    sfreq: int = Field(128, ge=16, le=2048)
    """The sampling rate that the signal is resampled to, in Hz."""
    f_min: float = Field(1, gt=0)
    """The lowest frequency, in Hz."""
    f_max: float = Field(40, gt=0)
    """The highest frequency, in Hz."""
    f_step: float = Field(1, ge=0.01)
    """The step between frequencies, in Hz."""
    decimation: int = Field(8, ge=1)
    """The factor by which the power is decimated in time."""
    standardise: Annotated[bool, ADDED] = True
    """Standardise each channel of each window by itself, as Nazarikov et al. do. That hides the
    amplitude, which is much of the evidence for a seizure."""

    @model_validator(mode="after")
    def _check_band(self) -> Self:
        if not self.f_min <= self.f_max <= self.sfreq / 2:
            raise ValueError(
                f"f_max is {self.f_max:g}. It must be from f_min ({self.f_min:g}) to half of "
                f"sfreq ({self.sfreq})."
            )
        return self

    @property
    def frequencies_hz(self) -> np.ndarray:
        """The wavelets' centre frequencies in Hz, shape (frequencies,)."""
        return np.arange(self.f_min, self.f_max + 1e-6, self.f_step)

    def window_shape(self, frames: int, size: int) -> tuple[int, int]:
        return math.ceil(frames * size / self.decimation), len(self.frequencies_hz)

    def finish(self, windows: np.ndarray) -> np.ndarray:
        signal = self.signal_of(windows)
        # Beyond its ends a window counts as 0, so an offset would show as two steps.
        logs = self.power(signal - signal.mean(axis=-1, keepdims=True))
        for window in logs:
            np.log(np.maximum(window, _FLOOR, out=window), out=window)
            if self.standardise:
                window -= window.mean(axis=(1, 2), keepdims=True)
                window /= np.maximum(window.std(axis=(1, 2), keepdims=True), _MIN_DEVIATION)
        return logs.transpose(0, 3, 1, 2)

    def power(self, signal: np.ndarray) -> np.ndarray:
        """Map (..., samples) to (..., frequencies, times), as MNE's `tfr_array_morlet` does.

        Only the band around each frequency is multiplied. Folding it before the inverse FFT gives
        just the times that are kept. Moving a band to 0 Hz changes the phase and not the power.
        """
        rows = signal.reshape(-1, signal.shape[-1]).astype(np.float32, copy=False)
        kept, lows, bands = _filters(self, rows.shape[1])
        count, folds, bins = bands.shape
        times, size = math.ceil(rows.shape[1] / self.decimation), kept * self.decimation
        out = np.empty((len(rows), count, times), np.float32)
        step = max(1, _CHUNK_VALUES // (count * folds * kept))
        for first in range(0, len(rows), step):
            spectra = np.tile(fft.fft(rows[first : first + step], size), 2)
            found = sliding_window_view(spectra, folds * bins, axis=1)[:, lows]
            found = found.reshape(-1, *bands.shape)
            found *= bands
            found = fft.ifft(found.sum(axis=2), kept, overwrite_x=True)
            np.square(np.abs(found[..., :times]), out=out[first : first + step])
        return out.reshape(*signal.shape[:-1], count, times)


@lru_cache(maxsize=4)
def _filters(options: Wavelets, samples: int) -> tuple[int, np.ndarray, np.ndarray]:
    """Return the inverse FFT's size, each band's first bin, and the wavelets' spectra.

    The spectra are cut to their bands, and have shape (frequencies, folds, bins).
    """
    sfreq, decimation, hertz = options.sfreq, options.decimation, options.frequencies_hz[:, None]
    half = math.ceil(_REACH_S * sfreq) - 1
    kept = fft.next_fast_len(math.ceil((max(samples, half + 1) + half) / decimation), real=True)
    size, steps = kept * decimation, np.arange(-half, half + 1)
    waves = np.exp(2j * np.pi * hertz * steps / sfreq) - np.exp(-(hertz**2) / 2)  # Of zero mean.
    waves *= np.exp(-((steps / sfreq / _SIGMA_S) ** 2) / 2)
    wrapped = np.zeros((len(hertz), size), complex)
    wrapped[:, steps] = waves * math.sqrt(2) / np.linalg.norm(waves, axis=1, keepdims=True)
    folds = min(decimation, math.ceil(_BAND_HZ * decimation / sfreq))
    bins = min(kept, math.ceil(_BAND_HZ * size / sfreq))
    lows = (np.rint(hertz * size / sfreq).astype(int) - folds * bins // 2) % size
    bands = np.take_along_axis(fft.fft(wrapped), (lows + np.arange(folds * bins)) % size, axis=1)
    return kept, lows[:, 0], (bands / decimation).astype(np.complex64).reshape(-1, folds, bins)
