"""Linear-frequency cepstral coefficients, after Thyagachandran et al. (2020)."""

import math
from functools import lru_cache
from typing import Self

import numpy as np
from pydantic import Field, model_validator

from ictal.features.base import FeatureSet

_FFT_SIZE = 1024
_FLOOR = 1e-10
_LOWEST_HZ = 0.3
_DRIFT_HZ = 0.2
_MAINS_HZ = (50, 60)
_FILTER_S = 8


class Lfcc(FeatureSet):
    """Linear-frequency cepstral coefficients of each channel.

    They are the cosine transform of the log FFT magnitude in evenly spaced triangular bands. Drift
    below 0.2 Hz and the mains at 50 and 60 Hz are filtered out first.
    """

    sfreq: int = Field(250, ge=16, le=2048)
    """The sampling rate that the signal is resampled to, in Hz."""
    frame_s: float = Field(0.3, ge=0.1, le=60)
    """The length of each frame, in seconds."""
    hop_s: float = Field(0.15, ge=0.01, le=60)
    """The step from one frame to the next, in seconds. It need not be a whole number of samples."""
    f_max: float = Field(60, ge=1)
    """Where the last band ends, in Hz."""
    bands: int = Field(20, ge=1)
    """The number of triangular bands."""
    coefficients: int = Field(15, ge=1)
    """The number of coefficients that are kept, starting with the 0th."""

    @model_validator(mode="after")
    def _check_bands(self) -> Self:
        if self.f_max > self.sfreq / 2:
            raise ValueError(f"f_max is {self.f_max:g}, above half of sfreq ({self.sfreq}).")
        if self.coefficients > self.bands:
            raise ValueError(f"coefficients is {self.coefficients}, above bands ({self.bands}).")
        return self

    def taps(self) -> np.ndarray:
        steps = np.arange(-_FILTER_S * self.sfreq // 2, _FILTER_S * self.sfreq // 2 + 1)

        def band(middle_hz: float, half_hz: float) -> np.ndarray:
            """A windowed sinc whose gain at the middle is exactly 1."""
            wave = np.cos(2 * np.pi * middle_hz * steps / self.sfreq)
            found = np.hamming(len(steps)) * np.sinc(2 * half_hz * steps / self.sfreq) * wave
            return found / (found @ wave)

        notches = [band(hertz, 0.5) for hertz in _MAINS_HZ if hertz + 1 < self.sfreq / 2]
        taps = (steps == 0) - sum(notches)
        return taps - taps.sum() * band(0, _DRIFT_HZ)

    def transform(self, frames: np.ndarray) -> np.ndarray:
        fourier, triangles, cosines = _matrices(self)
        magnitudes = np.abs((frames.reshape(-1, frames.shape[-1]) @ fourier).view(np.complex64))
        found = np.log(np.maximum(magnitudes @ triangles, _FLOOR)) @ cosines
        return found.reshape(*frames.shape[:-1], -1)

    def gain_response(self) -> np.ndarray:
        return np.eye(self.coefficients)[0] * math.sqrt(2 * self.bands)


@lru_cache(maxsize=4)
def _matrices(options: Lfcc) -> list[np.ndarray]:
    """Return the matrices of the windowed Fourier transform, the bands and the cosine transform.

    A frame is far shorter than its zero-padded FFT, so a matrix product gives the wanted bins
    faster than an FFT does.
    """
    samples, bands = options.frame_samples, options.bands
    size = max(_FFT_SIZE, samples)
    hertz = np.arange(int(options.f_max * size / options.sfreq) + 1) * options.sfreq / size
    turns = np.outer(np.arange(samples), hertz) / options.sfreq
    fourier = np.hamming(samples)[:, None] * np.exp(-2j * np.pi * turns)
    edges, width = np.linspace(_LOWEST_HZ, options.f_max, bands + 2, retstep=True)
    triangles = np.maximum(1 - np.abs(hertz[:, None] - edges[1:-1]) / width, 0)
    angles = np.pi * np.outer(np.arange(bands) + 0.5, np.arange(options.coefficients)) / bands
    found = (fourier.view(float), triangles, math.sqrt(2 / bands) * np.cos(angles))
    return [matrix.astype(np.float32) for matrix in found]
