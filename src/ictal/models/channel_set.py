"""A network that scores each channel and then pools them, so it takes any set of channels.

It is trained with torch, and applied with NumPy alone.
"""

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from pydantic import Field
from safetensors.numpy import load_file, save

from ictal.models.base import WEIGHTS_FILE, InputSpec
from ictal.models.network import Network

if TYPE_CHECKING:
    from torch import nn

    from ictal.models.scaled import ScaledNetwork

_AT_A_TIME = 32  # So many windows' encodings stay in the processor's cache.


class ChannelSet(Network):
    """Scores each channel, and pools the scores by a soft maximum, so it takes any set of channels.

    A channel is scored from its own frames and from the mean over all channels. It sees a window's
    frames only through their mean and spread, so their order does not matter.
    """

    hidden: int = Field(32, ge=1)
    """The number of units in each of the two hidden layers."""
    dropout: float = Field(0.2, ge=0, lt=1)
    """The dropout probability between the two hidden layers."""

    def build(self, spec: InputSpec) -> "nn.Module":
        from ictal.models.channel_set_modules import ChannelSetModule

        return ChannelSetModule(spec, self.hidden, self.dropout)

    def scaled(self, spec: InputSpec) -> "ScaledNetwork":
        from ictal.models.channel_set_modules import ContributingNetwork

        return ContributingNetwork(self.build(spec), spec)

    def load(self, folder: Path, spec: InputSpec) -> "_Trained":
        return _Trained(load_file(folder / WEIGHTS_FILE))


@dataclass(frozen=True)
class _Trained:
    """The trained network in NumPy. Windows that share frames encode each of them once."""

    weights: dict[str, np.ndarray]

    @property
    def mean(self) -> np.ndarray:
        """Each feature's mean in training."""
        return self.weights["mean"]

    def _linear(self, name: str, values: np.ndarray) -> np.ndarray:
        found = values.reshape(-1, values.shape[-1]) @ self.weights[f"body.{name}.weight"].T
        found += self.weights.get(f"body.{name}.bias", 0)
        return found.reshape(*values.shape[:-1], -1)

    def _by_channel(self, frames: np.ndarray, indices: np.ndarray) -> np.ndarray:
        """Return (windows, channels, logits), whose log-sum-exp over channels is the output."""
        scaled = (frames - self.weights["mean"]) / self.weights["deviation"]
        scaled[np.isnan(scaled)] = 0
        codes, present = (
            np.maximum(self._linear("frame", scaled), 0),
            ~np.isnan(frames[indices, :, 0]),
        )
        present |= ~present.any(axis=(1, 2), keepdims=True)
        over_time = (present / present.sum(axis=1, keepdims=True).clip(1)).astype(np.float32)
        over_time, by_channel = over_time.transpose(2, 0, 1)[:, :, None], codes.swapaxes(0, 1)
        own = np.empty((len(indices), codes.shape[1], 2, codes.shape[2]), np.float32)
        for first in range(0, len(indices), _AT_A_TIME):
            rows = slice(first, first + _AT_A_TIME)
            windows, shares = by_channel.take(indices[rows], axis=1), over_time[:, rows].copy()
            windows -= (means := shares @ windows)
            spreads = shares @ np.abs(windows, out=windows)
            own[rows] = np.concatenate([means, spreads], axis=2).swapaxes(0, 1)
        own, used = own.reshape(*own.shape[:2], -1), present.any(axis=1)[..., None]
        weights = (used / used.sum(axis=1, keepdims=True)).astype(np.float32)
        around = self._linear("around", (own * weights).sum(axis=1, keepdims=True))
        hidden = np.maximum(self._linear("own", own) + around, 0)
        with np.errstate(divide="ignore"):
            return self._linear("score", hidden) + np.log(weights)

    def predict_overlapping(self, frames: np.ndarray, indices: np.ndarray) -> np.ndarray:
        found = self._by_channel(frames, indices)[..., 0]
        logits = np.logaddexp.reduce(found, axis=1, keepdims=True)
        return np.hstack([np.exp(-np.logaddexp(0, -logits)), np.exp(found - logits)])

    def predict_contributions(self, windows: np.ndarray) -> np.ndarray:
        return self.predict_overlapping(*_end_to_end(windows))

    def predict_proba(self, windows: np.ndarray) -> np.ndarray:
        logits = np.logaddexp.reduce(self._by_channel(*_end_to_end(windows)), axis=1)
        logits = np.hstack([np.zeros_like(logits), logits]) if logits.shape[1] == 1 else logits
        return np.exp(logits - np.logaddexp.reduce(logits, axis=1, keepdims=True))

    def save(self, folder: Path) -> None:
        (folder / WEIGHTS_FILE).write_bytes(save(self.weights))


def _end_to_end(windows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    frames = windows.reshape(-1, *windows.shape[2:])
    return frames, np.arange(len(frames)).reshape(len(windows), -1)
