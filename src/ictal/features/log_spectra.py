"""Log amplitude spectra."""

from abc import abstractmethod
from typing import Self

import numpy as np
from pydantic import Field, model_validator
from scipy import fft

from ictal.features.base import FeatureSet

_FLOOR = 1e-8


class _Spectra(FeatureSet):
    f_max: float

    @property
    @abstractmethod
    def _kept(self) -> np.ndarray:
        """The FFT's bins that become features."""

    @model_validator(mode="after")
    def _check_band(self) -> Self:
        if self.f_max > self.sfreq / 2:
            raise ValueError(f"f_max is {self.f_max:g}, above half of sfreq ({self.sfreq}).")
        if not len(self._kept):
            raise ValueError(f"no frequency is kept with f_max at {self.f_max:g}. Raise it.")
        return self


class LogSpectra(_Spectra):
    """The natural log of each frame's untapered FFT magnitude, channel by channel."""

    f_min: float = Field(0, ge=0)
    """The lowest frequency kept, in Hz."""
    f_max: float = Field(100, gt=0)
    """Frequencies from this one up are dropped."""

    @property
    def _kept(self) -> np.ndarray:
        return np.flatnonzero((self.bins_hz >= self.f_min) & (self.bins_hz < self.f_max))

    def transform(self, frames: np.ndarray) -> np.ndarray:
        return np.log(np.maximum(np.abs(fft.rfft(frames)[..., self._kept]), _FLOOR))

    def gain_response(self) -> float:
        return 1.0

    def frequencies(self) -> np.ndarray:
        return self.bins_hz[self._kept]


class Log10Spectra(_Spectra):
    """Method 1 of Roy et al. (2020): log10 of the untapered FFT magnitude above 0 Hz.

    A magnitude of 0 counts as a tenth of the frame's smallest other one.
    """

    sfreq: int = Field(250, ge=16, le=2048)
    """The rate that the signal is resampled to, in Hz."""
    f_max: float = Field(24, gt=0)
    """The highest frequency kept, in Hz."""

    @property
    def _kept(self) -> np.ndarray:
        return np.flatnonzero((self.bins_hz > 0) & (self.bins_hz <= self.f_max))

    def transform(self, frames: np.ndarray) -> np.ndarray:
        return self.logs_of(fft.rfft(frames))

    def logs_of(self, spectrum: np.ndarray) -> np.ndarray:
        sizes = np.abs(spectrum[..., 1 : len(self._kept) + 1])
        if not sizes.all():
            least = sizes.min(axis=(1, 2), keepdims=True, where=sizes > 0, initial=np.inf)
            sizes = np.maximum(sizes, np.where(np.isfinite(least), least / 10, _FLOOR))
        return np.log10(sizes)

    def gain_response(self) -> float | None:
        return 1 / np.log(10)
