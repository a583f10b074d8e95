"""The heart's rate, from the beats that SleepECG's Pan-Tompkins detector finds."""

import numpy as np
from pydantic import Field

from ictal.core.settings import Misfit
from ictal.features.base import FeatureSet
from ictal.features.waveform import upright
from ictal.signals.montages import Montage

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
            raise Misfit(f"the features {self.name!r} need the montage ecg, not {montage.name!r}.")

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
