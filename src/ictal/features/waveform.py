"""The signal itself, filtered and scaled, for networks that learn their own features."""

from functools import lru_cache
from typing import Self

import numpy as np
from pydantic import Field, model_validator

from ictal.features.base import StoredSignal

_FLAT_UV = 1e-9
_TRANSITIONS = 3.3  # A Hamming filter this many periods long has a transition that wide.


class Waveform(StoredSignal):
    """The band-passed signal, standardised for each channel and window. Set `window_s` with it.

    A window is turned over if its peaks point down, so neither unit nor polarity matters.
    """

    sfreq: int = Field(250, ge=16, le=2048)
    """The rate that the signal is resampled to, in Hz."""
    f_min: float = Field(0.5, ge=0.1)
    """Where the band begins, in Hz."""
    f_max: float = Field(40, gt=0)
    """Where it ends."""
    knee_uv: float | None = Field(None, gt=0)
    """For EEG, whose amplitude is much of the evidence: take asinh(signal / this) in place of
    standardising and turning."""

    @model_validator(mode="after")
    def _check_band(self) -> Self:
        if not self.f_min < self.f_max < self.sfreq / 2:
            raise ValueError(
                f"f_max is {self.f_max:g}. It must lie between f_min ({self.f_min:g}) and half of "
                f"sfreq ({self.sfreq})."
            )
        return self

    def taps(self) -> np.ndarray:
        return _band_pass(self.sfreq, self.f_min, self.f_max)

    def transform(self, frames: np.ndarray) -> np.ndarray:
        return np.where(np.ptp(frames, axis=-1, keepdims=True) < _FLAT_UV, np.nan, frames)

    def window_shape(self, frames: int, size: int) -> tuple[int, int]:
        return frames * size, 1

    def finish(self, windows: np.ndarray) -> np.ndarray:
        signal = np.nan_to_num(self.signal_of(windows))
        scaled = np.arcsinh(signal / np.float32(self.knee_uv)) if self.knee_uv else upright(signal)
        return scaled.swapaxes(1, 2)[..., None]


def upright(signal: np.ndarray) -> np.ndarray:
    """Standardise (n, channels, samples), and turn each of the n so that it is skewed upwards."""
    centred = signal - signal.mean(axis=-1, keepdims=True)
    deviation = centred.std(axis=-1, keepdims=True)
    scaled = centred / np.where(deviation < _FLAT_UV, np.inf, deviation)
    skew = np.sum(scaled * scaled * scaled, axis=(1, 2), keepdims=True)
    return np.where(skew < 0, -scaled, scaled)


@lru_cache(maxsize=4)
def _band_pass(sfreq: int, f_min: float, f_max: float) -> np.ndarray:
    """The difference of two low-pass filters of unit gain, so that no offset gets through."""
    from scipy.signal import firwin

    length = round(_TRANSITIONS * sfreq / f_min) | 1
    return firwin(length, f_max, fs=sfreq) - firwin(length, f_min, fs=sfreq)
