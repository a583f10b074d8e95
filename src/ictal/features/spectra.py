"""Features from each frame's spectrum: log spectra, their correlations, and band powers."""

from abc import abstractmethod
from itertools import pairwise
from typing import Literal, Self

import numpy as np
from pydantic import Field, model_validator
from scipy import fft

from ictal.core.settings import IncompatibleSettings
from ictal.features.base import FeatureSet
from ictal.signals.montages import Montage

_MAGNITUDE_FLOOR = 1e-8
_POWER_FLOOR = 1e-6
_TIME_POINTS = 250
_EMPTY_ROW_NUDGE = 1e-5
_BLOCK_VALUES = 2**17  # So that each step finds the last one's result in the processor's cache.


class _Spectra(FeatureSet):
    f_max: float

    @property
    @abstractmethod
    def _kept_bins(self) -> np.ndarray:
        """The FFT's bins that become features."""

    @model_validator(mode="after")
    def _check_band(self) -> Self:
        if self.f_max > self.sfreq / 2:
            raise ValueError(f"f_max is {self.f_max:g}, above half of sfreq ({self.sfreq}).")
        if not len(self._kept_bins):
            raise ValueError(f"no frequency is kept with f_max at {self.f_max:g}. Raise it.")
        return self


class LogSpectra(_Spectra):
    """The natural log of each frame's untapered FFT magnitude, channel by channel."""

    f_min: float = Field(0, ge=0)
    """The lowest frequency kept, in Hz."""
    f_max: float = Field(100, gt=0)
    """The upper limit, in Hz. Only frequencies below it are kept."""

    @property
    def _kept_bins(self) -> np.ndarray:
        return np.flatnonzero((self.bins_hz >= self.f_min) & (self.bins_hz < self.f_max))

    def transform(self, frames: np.ndarray) -> np.ndarray:
        return np.log(np.maximum(np.abs(fft.rfft(frames)[..., self._kept_bins]), _MAGNITUDE_FLOOR))

    def gain_response(self) -> float:
        return 1.0

    def frequencies(self) -> np.ndarray:
        return self.bins_hz[self._kept_bins]


class Log10Spectra(_Spectra):
    """Method 1 of Roy et al. (2020): log10 of the untapered FFT magnitude above 0 Hz.

    A magnitude of 0 is replaced by a tenth of the frame's smallest non-zero magnitude.
    """

    sfreq: int = Field(250, ge=16, le=2048)
    """The sampling rate that the signal is resampled to, in Hz."""
    f_max: float = Field(24, gt=0)
    """The highest frequency kept, in Hz."""

    @property
    def _kept_bins(self) -> np.ndarray:
        return np.flatnonzero((self.bins_hz > 0) & (self.bins_hz <= self.f_max))

    def transform(self, frames: np.ndarray) -> np.ndarray:
        return self._log_magnitudes(fft.rfft(frames))

    def _log_magnitudes(self, spectrum: np.ndarray) -> np.ndarray:
        magnitudes = np.abs(spectrum[..., 1 : len(self._kept_bins) + 1])
        if not magnitudes.all():
            least = magnitudes.min(axis=(1, 2), keepdims=True, where=magnitudes > 0, initial=np.inf)
            magnitudes = np.maximum(
                magnitudes, np.where(np.isfinite(least), least / 10, _MAGNITUDE_FLOOR)
            )
        return np.log10(magnitudes)

    def gain_response(self) -> float | None:
        return 1 / np.log(10)


class Correlations(Log10Spectra):
    """Method 2 of Roy et al. (2020): correlations between channels, and their eigenvalues.

    The correlations are between the channels' `log10-spectra`, after each frequency has been
    standardised across the channels.
    """

    form: Literal["paper", "code"] = "code"
    """`paper` is as the paper describes. `code` is what the authors ran: it puts the same features
    of the time signal first, and the spectra last. With 20 channels, `paper` has 210 values, and
    `code` has 420 plus the spectra."""

    POOLS_CHANNELS = NEEDS_EVERY_CHANNEL = True

    def check(self, montage: Montage) -> None:
        count = len(montage.names)
        if count < 3 or (montage.min_channels or count) < count:
            raise IncompatibleSettings(
                f"the features {self.name!r} need the same 3 channels or more in each recording, "
                "with none masked. Two channels would always give a correlation of -1."
            )

    def transform(self, frames: np.ndarray) -> np.ndarray:
        step = max(1, _BLOCK_VALUES // frames[0].size)
        blocks = [self._block(frames[at : at + step]) for at in range(0, len(frames), step)]
        return np.concatenate(blocks)[:, None]

    def _block(self, frames: np.ndarray) -> np.ndarray:
        spectrum = fft.rfft(frames)
        logs = self._log_magnitudes(spectrum)
        if self.form == "paper":
            return _correlations(logs)
        if frames.shape[-1] > _TIME_POINTS:  # Fourier resampling. A common gain changes nothing.
            spectrum[..., _TIME_POINTS // 2] *= 2
            frames = fft.irfft(spectrum[..., : _TIME_POINTS // 2 + 1])
        return np.hstack([_correlations(frames), _correlations(logs), logs.reshape(len(logs), -1)])

    def gain_response(self) -> None:
        return None


def _correlations(rows: np.ndarray) -> np.ndarray:
    """Map (n, channels, points) to the correlations above the diagonal, and the eigenvalues."""
    channels = rows.shape[1]
    rows = rows - rows.mean(axis=1, keepdims=True)
    deviation = np.sqrt(np.einsum("ncp,ncp->np", rows, rows) / channels)
    rows /= np.where(deviation > 0, deviation, 1)[:, None]
    rows[..., -1] += _EMPTY_ROW_NUDGE * ~rows.any(
        axis=-1
    )  # An empty row has no correlation otherwise.
    rows -= rows.mean(axis=-1, keepdims=True)
    products = rows @ rows.swapaxes(1, 2)
    lengths = np.sqrt(products.diagonal(axis1=1, axis2=2))
    lengths[lengths == 0] = 1
    products /= lengths[:, :, None] * lengths[:, None]
    eigenvalues = np.sort(np.abs(np.linalg.eigvalsh(products)))
    return np.hstack([products[:, *np.triu_indices(channels, 1)], eigenvalues])


class BandPower(FeatureSet):
    """The log absolute and log relative power of each band, and the log line length.

    Each is pooled over the channels that are not flat, as mean, standard deviation, maximum and
    minimum. So any montage gives the same columns.
    """

    sfreq: int = Field(128, ge=16, le=2048)
    """The sampling rate that the signal is resampled to, in Hz."""
    frame_s: float = Field(4, ge=0.1, le=60)
    """The length of each frame, in seconds."""
    band_edges_hz: tuple[float, ...] = Field((0.5, 2, 4, 6, 8, 13, 20, 30, 45), min_length=2)
    """The edges of the bands, in Hz. The default stays below the mains frequency."""

    POOLS_CHANNELS = True

    @property
    def _edge_bins(self) -> list[int]:
        return np.searchsorted(self.bins_hz, self.band_edges_hz).tolist()

    @model_validator(mode="after")
    def _check_bands(self) -> Self:
        if min(np.diff(self._edge_bins)) < 1 or self.band_edges_hz[-1] > self.sfreq / 2:
            raise ValueError(
                f"band_edges_hz is {list(self.band_edges_hz)}. The edges must rise in steps of "
                f"{1 / self.frame_s:g} Hz or more, to at most {self.sfreq / 2:g} Hz."
            )
        return self

    def transform(self, frames: np.ndarray) -> np.ndarray:
        taper = np.hanning(frames.shape[-1] + 1)[:-1].astype(np.float32)
        spectrum = fft.rfft((frames - frames.mean(axis=-1, keepdims=True)) * taper)
        density = (spectrum.real**2 + spectrum.imag**2) * (2 / (len(taper) * (taper**2).sum()))
        bands = [density[..., low:high].sum(axis=-1) for low, high in pairwise(self._edge_bins)]
        power = np.stack(bands, axis=-1) + _POWER_FLOOR
        length = np.abs(np.diff(frames)).mean(axis=-1, keepdims=True)
        relative = power / power.sum(axis=-1, keepdims=True)
        values = np.log(np.concatenate([power, relative, length + _POWER_FLOOR], axis=-1))
        live = length > 1e-3
        live |= ~live.any(axis=1, keepdims=True)
        pooled = (
            values.mean(axis=1, where=live),
            values.std(axis=1, where=live),
            values.max(axis=1, where=live, initial=-np.inf),
            values.min(axis=1, where=live, initial=np.inf),
        )
        return np.concatenate(pooled, axis=-1)[:, None]

    def groups(self, size: int) -> dict[str, list[int]]:
        bands = [f"power from {low:g} to {high:g} Hz" for low, high in pairwise(self.band_edges_hz)]
        names = np.resize([*bands, *bands, "line length"], size)
        return {name: np.flatnonzero(names == name).tolist() for name in [*bands, "line length"]}

    def gain_response(self) -> np.ndarray:
        bands = len(self.band_edges_hz) - 1
        return np.outer([1, 0, 1, 1], [2] * bands + [0] * bands + [1]).ravel()
