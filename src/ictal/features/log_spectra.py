"""Log amplitude spectra."""

from typing import Self

import numpy as np
from pydantic import Field, model_validator
from scipy import fft

from ictal.features.base import FeatureSet

_FLOOR = 1e-8


class LogSpectra(FeatureSet):
    """The natural log of each frame's untapered FFT magnitude, channel by channel."""

    f_min: float = Field(0, ge=0)
    """The lowest frequency kept, in Hz."""
    f_max: float = Field(100, gt=0)
    """Frequencies from this one up are dropped."""

    @property
    def _kept(self) -> np.ndarray:
        return np.flatnonzero((self.bins_hz >= self.f_min) & (self.bins_hz < self.f_max))

    @model_validator(mode="after")
    def _check_band(self) -> Self:
        if self.f_max > self.sfreq / 2:
            raise ValueError(f"f_max is {self.f_max:g}, above half of sfreq ({self.sfreq}).")
        if not len(self._kept):
            raise ValueError(f"no frequency lies from f_min {self.f_min:g} to {self.f_max:g}.")
        return self

    def transform(self, frames: np.ndarray) -> np.ndarray:
        return np.log(np.maximum(np.abs(fft.rfft(frames)[..., self._kept]), _FLOOR))

    def gain_response(self) -> float:
        return 1.0
