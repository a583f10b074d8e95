"""Features in the time domain: the filtered signal itself, and the heart rate."""

from functools import lru_cache
from typing import Self

import numpy as np
from pydantic import Field, model_validator

from ictal.core.settings import IncompatibleSettings
from ictal.features.base import FeatureSet, StoredSignal
from ictal.signals.montages import Montage

# The signal itself, filtered and scaled, for networks that learn their own features.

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


# The heart's rate, from the beats that SleepECG's Pan-Tompkins detector finds.

_LEARNING_S = 3  # The detector sets its thresholds on the first seconds that are not flat.
_FEWEST_BEATS = 3
_LEAST_KURTOSIS = 3.5  # Of the slopes. Gaussian noise has 3, and hum 1.5.


class HeartRate(FeatureSet):
    """Beats a minute, from the median interval in each frame.

    It is missing with under 3 beats, or where the lead is no more peaked than noise or hum.
    """

    sfreq: int = Field(128, ge=100, le=2048)
    """The rate that the signal is resampled to, in Hz."""
    frame_s: float = Field(10, ge=4, le=60)
    """How much signal each frame covers."""

    def check(self, montage: Montage) -> None:
        if not montage.is_ecg:
            raise IncompatibleSettings(
                f"the features {self.name!r} need the montage ecg, not {montage.name!r}."
            )

    def transform(self, frames: np.ndarray) -> np.ndarray:
        leads = upright(frames.reshape(-1, 1, frames.shape[-1]))[:, 0]
        return np.reshape([self._rate(lead) for lead in leads], (*frames.shape[:2], 1))

    def _rate(self, lead: np.ndarray) -> float:
        if not np.ptp(lead[: -_LEARNING_S * self.sfreq]):
            return np.nan
        slopes = np.diff(lead).astype(float) ** 2
        if (slopes**2).mean() < _LEAST_KURTOSIS * slopes.mean() ** 2:
            return np.nan
        from sleepecg import detect_heartbeats

        beats = detect_heartbeats(lead.astype(float), self.sfreq)
        if len(beats) < _FEWEST_BEATS:
            return np.nan
        return 60 * self.sfreq / float(np.median(np.diff(beats)))
