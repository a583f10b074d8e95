"""Band powers and line length, pooled over channels so that any montage gives the same columns."""

from itertools import pairwise
from typing import Self

import numpy as np
from pydantic import Field, model_validator
from scipy import fft

from ictal.features.base import FeatureSet

_FLOOR = 1e-6


class BandPower(FeatureSet):
    """Log power and log share of each band, and log line length.

    Each is pooled over the channels that are not flat, as mean, deviation, maximum and minimum.
    """

    sfreq: int = Field(128, ge=16, le=2048)
    """The rate that the signal is resampled to, in Hz."""
    frame_s: float = Field(4, ge=0.1, le=60)
    """How much signal each frame covers."""
    band_edges_hz: tuple[float, ...] = Field((0.5, 2, 4, 6, 8, 13, 20, 30, 45), min_length=2)
    """Where the bands meet. The default stays below mains."""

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
        power = np.stack(bands, axis=-1) + _FLOOR
        length = np.abs(np.diff(frames)).mean(axis=-1, keepdims=True)
        share = power / power.sum(axis=-1, keepdims=True)
        values = np.log(np.concatenate([power, share, length + _FLOOR], axis=-1))
        live = length > 1e-3
        live |= ~live.any(axis=1, keepdims=True)
        pooled = (
            values.mean(axis=1, where=live),
            values.std(axis=1, where=live),
            values.max(axis=1, where=live, initial=-np.inf),
            values.min(axis=1, where=live, initial=np.inf),
        )
        return np.concatenate(pooled, axis=-1)[:, None]

    def gain_response(self) -> np.ndarray:
        bands = len(self.band_edges_hz) - 1
        return np.outer([1, 0, 1, 1], [2] * bands + [0] * bands + [1]).ravel()
