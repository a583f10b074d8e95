"""The base class of feature sets, and the registry that finds them by name."""

from abc import abstractmethod
from typing import ClassVar, Self

import numpy as np
from pydantic import Field, model_validator

from ictal.core.settings import Component, IncompatibleSettings, Registry
from ictal.signals.montages import Montage

_MOST_GROUPS = 8
_BANDS = {
    "power under 4 Hz": (0, 4),
    "power from 4 to 8 Hz": (4, 8),
    "power from 8 to 13 Hz": (8, 13),
    "power from 13 to 30 Hz": (13, 30),
    "power over 30 Hz": (30, np.inf),
}


class FeatureSet(Component):
    """Turns short frames of signal into features.

    Frame `i` is centred `(i + 0.5) * hop_s` seconds after the start of its segment. A window, which
    is what a model sees, is a run of consecutive frames.

    To add features, subclass this in a file in the project's `plugins` folder and define
    `transform`. Each annotated field of the subclass becomes an option in `params.yaml`.
    """

    sfreq: int = Field(200, ge=16, le=2048)
    """The sampling rate that the signal is resampled to, in Hz."""
    frame_s: float = Field(1, ge=0.1, le=60)
    """The length of each frame, in seconds."""
    hop_s: float = Field(1, ge=0.01, le=60)
    """The step from one frame to the next, in seconds."""

    POOLS_CHANNELS: ClassVar[bool] = False
    """Whether the result is one row for all channels, rather than a row a channel."""
    NEEDS_EVERY_CHANNEL: ClassVar[bool] = False
    """Whether one masked channel leaves a frame unscored."""
    SLOWEST_HZ: ClassVar[float] = 0
    """The lowest sampling rate, in Hz, that a recording may have for these features."""
    BY_WINDOW: ClassVar[bool] = False
    """Whether the features are computed in `finish`, from a whole window of stored signal."""

    def __hash__(self) -> int:
        """Leave out the other options, since a plugin's may be lists."""
        return hash((type(self), self.sfreq, self.frame_s, self.hop_s))

    @property
    def frame_samples(self) -> int:
        """The length of each frame, in samples at `sfreq`."""
        return round(self.frame_s * self.sfreq)

    @property
    def bins_hz(self) -> np.ndarray:
        """The frequency in Hz of each bin of a frame's real FFT, shape (bins,)."""
        return np.arange(self.frame_samples // 2 + 1) * self.sfreq / self.frame_samples

    def check(self, montage: Montage) -> None:
        """Raise a `ValueError` that says why, if these features do not suit this montage."""
        if not montage.names and not self.POOLS_CHANNELS:
            raise IncompatibleSettings(
                f"the montage {montage.name!r} varies between recordings, but the features "
                f"{self.name!r} need fixed channels. Try double-banana."
            )

    def taps(self) -> np.ndarray | None:
        """Return the taps of a centred FIR filter to apply before framing, or None."""
        return None

    @abstractmethod
    def transform(self, frames: np.ndarray) -> np.ndarray:
        """Map (frames, channels, samples) in microvolts to (frames, channels or 1, features).

        The features of unusable signal are NaN. A second is unscored if the frame at its middle is
        NaN in every channel.
        """

    def finish(self, windows: np.ndarray) -> np.ndarray:
        """Map windows of stored frames, (n, frames, channels, features), to the model's input.

        This runs each time that a window is read. By default it changes nothing.
        """
        return windows

    def window_shape(self, frames: int, size: int) -> tuple[int, int]:
        """Return the time steps and features that `finish` makes of `frames` frames of `size`."""
        return frames, size

    def gain_response(self) -> np.ndarray | float | None:
        """Return what is added to each feature when the signal is multiplied by e.

        It is a scalar or has shape (features,), and is None where it depends on the signal. It lets
        augmentation imitate a change of gain without computing the features again.
        """
        return None

    def groups(self, size: int) -> dict[str, list[int]]:
        """Group a frame's `size` features under names that a reader knows, to explain a score.

        By default those that have `frequencies` go by band, and the others by their number.
        """
        if self.BY_WINDOW:
            return {}
        if (hertz := self.frequencies()) is None:
            parts = np.array_split(np.arange(size), min(size, _MOST_GROUPS))
            return {f"features {own[0] + 1} to {own[-1] + 1}": own.tolist() for own in parts}
        bands = (np.flatnonzero((hertz >= low) & (hertz < high)) for low, high in _BANDS.values())
        return {name: own.tolist() for name, own in zip(_BANDS, bands, strict=True) if len(own)}

    def frequencies(self) -> np.ndarray | None:
        """Return the frequency in Hz of each feature that is a natural log of amplitude.

        The shape is (features,), with NaN for other features. It is None if there are no such
        features.
        """
        return None


class StoredSignal(FeatureSet):
    """The base class of features that are computed from a whole window.

    The stored frames are whole seconds of signal. `finish` joins and transforms them.
    """

    frame_s: float = 1
    """Always 1. Set `window_s` to choose how much signal the model sees."""
    hop_s: float = 1
    """Always 1. Set `stride_s` to choose the step between windows."""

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
        """Join each window's frames: (n, frames, channels, samples) to (n, channels, times)."""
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
    plugin_base=f"{__name__}:FeatureSet",
)
