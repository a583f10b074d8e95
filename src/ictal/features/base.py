"""What a feature set is."""

from abc import abstractmethod
from typing import ClassVar, Self

import numpy as np
from pydantic import Field, model_validator

from ictal.core.settings import Component, IncompatibleSettings, Registry
from ictal.signals.montages import Montage


class FeatureSet(Component):
    """Turns short frames of signal into numbers. Frame `i` is centred on `(i + 0.5) * hop_s`."""

    sfreq: int = Field(200, ge=16, le=2048)
    """The rate that the signal is resampled to, in Hz."""
    frame_s: float = Field(1, ge=0.1, le=60)
    """How much signal each frame covers."""
    hop_s: float = Field(1, ge=0.01, le=60)
    """The step between frames."""

    POOLS_CHANNELS: ClassVar[bool] = False
    """Whether the result is one row for all channels, rather than a row a channel."""
    SLOWEST_HZ: ClassVar[float] = 0
    """The lowest rate of a recording that they can be had from."""
    BY_WINDOW: ClassVar[bool] = False
    """Whether `finish` makes something else of a window's frames."""

    @property
    def frame_samples(self) -> int:
        return round(self.frame_s * self.sfreq)

    @property
    def bins_hz(self) -> np.ndarray:
        """The frequency of each bin of a frame's real FFT."""
        return np.arange(self.frame_samples // 2 + 1) * self.sfreq / self.frame_samples

    def check(self, montage: Montage) -> None:
        """Raise a `IncompatibleSettings` if these features cannot be had from such channels."""
        if not montage.names and not self.POOLS_CHANNELS:
            raise IncompatibleSettings(
                f"the montage {montage.name!r} varies between recordings, but the features "
                f"{self.name!r} need fixed channels. Try double-banana."
            )

    def taps(self) -> np.ndarray | None:
        """A centred FIR filter that the signal passes through before it is cut into frames."""
        return None

    @abstractmethod
    def transform(self, frames: np.ndarray) -> np.ndarray:
        """Map (frames, channels, samples) in microvolts to (frames, channels or 1, size).

        What cannot be judged is NaN. A second whose own frame is all NaN gets no score.
        """

    def finish(self, windows: np.ndarray) -> np.ndarray:
        """Map (n, frames, channels, size) to what the model sees. It is done as they are read."""
        return windows

    def window_shape(self, frames: int, size: int) -> tuple[int, int]:
        """The frames and the size that `finish` gives."""
        return frames, size

    def gain_response(self) -> np.ndarray | float | None:
        """What each feature gains when the signal is multiplied by e, if that is a constant."""
        return None

    def frequencies(self) -> np.ndarray | None:
        """For each feature that is a natural log of amplitude, its frequency. Others have NaN."""
        return None


class StoredSignal(FeatureSet):
    """Features of a whole window. Their frames are seconds of signal, which `finish` joins."""

    frame_s: float = 1
    """Always 1."""
    hop_s: float = 1
    """Always 1."""

    BY_WINDOW = True

    @model_validator(mode="after")
    def _check_frames(self) -> Self:
        if (self.frame_s, self.hop_s) != (1, 1):
            raise ValueError("frame_s and hop_s must be 1. Set window_s and stride_s instead.")
        return self

    def transform(self, frames: np.ndarray) -> np.ndarray:
        return frames

    @staticmethod
    def signal_of(windows: np.ndarray) -> np.ndarray:
        """Map (n, frames, channels, samples) to (n, channels, all samples)."""
        return windows.swapaxes(1, 2).reshape(len(windows), windows.shape[2], -1)


FEATURES: Registry[FeatureSet] = Registry(
    "features",
    {
        "band-power": "ictal.features.spectra:BandPower",
        "log-spectra": "ictal.features.spectra:LogSpectra",
        "log10-spectra": "ictal.features.spectra:Log10Spectra",
        "correlations": "ictal.features.spectra:Correlations",
        "wavelets": "ictal.features.wavelets:Wavelets",
        "lfcc": "ictal.features.lfcc:Lfcc",
        "waveform": "ictal.features.waveform:Waveform",
        "heart-rate": "ictal.features.waveform:HeartRate",
        "rhythms": "ictal.features.rhythms:Rhythms",
    },
)
