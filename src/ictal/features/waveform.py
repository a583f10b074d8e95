"""Features in the time domain: the filtered signal itself, and the heart rate."""

from functools import lru_cache
from typing import Self

import numpy as np
from pydantic import Field, model_validator

from ictal.core.settings import IncompatibleSettings
from ictal.features.base import FeatureSet, StoredSignal
from ictal.signals.montages import Montage

_FLAT_UV = 1e-9
_HAMMING_PERIODS = 3.3  # A Hamming filter of length T has a transition band of 3.3 / T.

_DETECTOR_WARM_UP_S = 3  # SleepECG sets its thresholds on the first seconds that are not flat.
_MIN_BEATS = 3
_MIN_SLOPE_KURTOSIS = 3.5  # Gaussian noise has 3, and mains hum 1.5.


class Waveform(StoredSignal):
    """The band-passed signal, for networks that learn their own features. Set `window_s` with it.

    Each channel is standardised within each window, and a window is inverted if its peaks point
    down. So neither unit nor polarity matters.
    """

    sfreq: int = Field(250, ge=16, le=2048)
    """The sampling rate that the signal is resampled to, in Hz."""
    f_min: float = Field(0.5, ge=0.1)
    """The lower edge of the pass band, in Hz."""
    f_max: float = Field(40, gt=0)
    """The upper edge of the pass band, in Hz."""
    knee_uv: float | None = Field(None, gt=0)
    """If set, in microvolts, the signal becomes asinh(signal / knee_uv), and is neither
    standardised nor inverted. Use it for EEG, where amplitude is much of the evidence."""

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
        if self.knee_uv:
            scaled = np.arcsinh(signal / np.float32(self.knee_uv))
        else:
            scaled = _standardise_upright(signal)
        return scaled.swapaxes(1, 2)[..., None]


def _standardise_upright(signal: np.ndarray) -> np.ndarray:
    """Standardise each channel of (n, channels, samples), and invert windows of negative skew."""
    centred = signal - signal.mean(axis=-1, keepdims=True)
    deviation = centred.std(axis=-1, keepdims=True)
    scaled = centred / np.where(deviation < _FLAT_UV, np.inf, deviation)
    skew = np.sum(scaled * scaled * scaled, axis=(1, 2), keepdims=True)
    return np.where(skew < 0, -scaled, scaled)


@lru_cache(maxsize=4)
def _band_pass(sfreq: int, f_min: float, f_max: float) -> np.ndarray:
    """Return the taps of a difference of two unit-gain low-pass filters. It blocks any offset."""
    from scipy.signal import firwin

    length = round(_HAMMING_PERIODS * sfreq / f_min) | 1
    return firwin(length, f_max, fs=sfreq) - firwin(length, f_min, fs=sfreq)


class HeartRate(FeatureSet):
    """The heart rate in beats per minute, from the median interval between beats in each frame.

    Beats are found by SleepECG's Pan-Tompkins detector. The rate is missing in a frame with fewer
    than 3 beats, or where the lead is no more peaked than noise or mains hum.
    """

    sfreq: int = Field(128, ge=100, le=2048)
    """The sampling rate that the signal is resampled to, in Hz."""
    frame_s: float = Field(10, ge=4, le=60)
    """The length of each frame, in seconds."""

    def check(self, montage: Montage) -> None:
        if not montage.is_ecg:
            raise IncompatibleSettings(
                f"the features {self.name!r} need the montage ecg, not {montage.name!r}."
            )

    def transform(self, frames: np.ndarray) -> np.ndarray:
        leads = _standardise_upright(frames.reshape(-1, 1, frames.shape[-1]))[:, 0]
        return np.reshape([self._rate(lead) for lead in leads], (*frames.shape[:2], 1))

    def _rate(self, lead: np.ndarray) -> float:
        if not np.ptp(lead[: -_DETECTOR_WARM_UP_S * self.sfreq]):
            return np.nan
        slopes = np.diff(lead).astype(float) ** 2
        if (slopes**2).mean() < _MIN_SLOPE_KURTOSIS * slopes.mean() ** 2:
            return np.nan
        from sleepecg import detect_heartbeats

        beats = detect_heartbeats(lead.astype(float), self.sfreq)
        if len(beats) < _MIN_BEATS:
            return np.nan
        return 60 * self.sfreq / float(np.median(np.diff(beats)))
