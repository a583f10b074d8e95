"""Correlations between channels and their eigenvalues: method 2 of Roy et al. (2020)."""

from typing import Literal

import numpy as np
from scipy import fft

from ictal.core.settings import Misfit
from ictal.features.log_spectra import Log10Spectra
from ictal.signals.montages import Montage

_TIME_POINTS = 250
_NUDGE = 1e-5
_BLOCK_VALUES = 2**17  # So that each step finds the last one's result in the processor's cache.


class Correlations(Log10Spectra):
    """Correlations between the channels' `log10-spectra`, and then their eigenvalues.

    Each frequency is first standardised across the channels.
    """

    form: Literal["paper", "code"] = "code"
    """`code` is what the authors ran: the same for the signal itself comes first, and the spectra
    come last. With 20 channels, `paper` has 210 values, and `code` has 420 and the spectra."""

    POOLS_CHANNELS = True

    def check(self, montage: Montage) -> None:
        count = len(montage.names)
        if count < 3 or (montage.min_channels or count) < count:
            raise Misfit(
                f"the features {self.name!r} need the same 3 channels or more in each recording, "
                "with none masked. Two channels would always give a correlation of -1."
            )

    def transform(self, frames: np.ndarray) -> np.ndarray:
        step = max(1, _BLOCK_VALUES // frames[0].size)
        blocks = [self._block(frames[at : at + step]) for at in range(0, len(frames), step)]
        return np.concatenate(blocks)[:, None]

    def _block(self, frames: np.ndarray) -> np.ndarray:
        spectrum = fft.rfft(frames)
        logs = self.logs_of(spectrum)
        if self.form == "paper":
            return _likeness(logs)
        if frames.shape[-1] > _TIME_POINTS:  # Fourier resampling. A common gain changes nothing.
            spectrum[..., _TIME_POINTS // 2] *= 2
            frames = fft.irfft(spectrum[..., : _TIME_POINTS // 2 + 1])
        return np.hstack([_likeness(frames), _likeness(logs), logs.reshape(len(logs), -1)])

    def gain_response(self) -> None:
        return None


def _likeness(rows: np.ndarray) -> np.ndarray:
    """Map (n, channels, points) to the correlations above the diagonal, and the eigenvalues."""
    channels = rows.shape[1]
    rows = rows - rows.mean(axis=1, keepdims=True)
    deviation = np.sqrt(np.einsum("ncp,ncp->np", rows, rows) / channels)
    rows /= np.where(deviation > 0, deviation, 1)[:, None]
    rows[..., -1] += _NUDGE * ~rows.any(axis=-1)  # An empty row has no correlation otherwise.
    rows -= rows.mean(axis=-1, keepdims=True)
    products = rows @ rows.swapaxes(1, 2)
    lengths = np.sqrt(products.diagonal(axis1=1, axis2=2))
    lengths[lengths == 0] = 1
    products /= lengths[:, :, None] * lengths[:, None]
    eigenvalues = np.sort(np.abs(np.linalg.eigvalsh(products)))
    return np.hstack([products[:, *np.triu_indices(channels, 1)], eigenvalues])
