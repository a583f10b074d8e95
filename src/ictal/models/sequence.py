"""Networks that give each second of a window its own score, and learn from each one's label."""

from abc import abstractmethod

import numpy as np
import torch
from torch import Tensor, nn

from ictal.core.settings import IncompatibleSettings
from ictal.models.base import InputSpec, TrainingError
from ictal.models.network import Network
from ictal.models.scaled import ScaledNetwork


class SequenceNetwork(Network):
    """The base class of a network that scores each second of its window, such as a U-Net.

    Subclass it as you would `Network`, whose options and methods it has. It is trained on the label
    of every second. In detection each window scores the `stride_s` seconds at its middle, and the
    rest of it is context. It cannot classify seizure types.
    """

    BY_SECOND = True

    @abstractmethod
    def build(self, spec: InputSpec) -> nn.Module:
        """Create the untrained torch module.

        It maps standardised windows, shape (batch, frames, channels, features), to logits, shape
        (batch, steps, classes) or (batch, steps, 1). The steps divide the window evenly, and may be
        its frames or any other number. ictal averages them within each second.
        """

    def check(self, spec: InputSpec) -> None:
        if spec.seconds < 2:
            raise IncompatibleSettings(
                f"the model {self.name!r} scores each second of a window, but a window is "
                f"{spec.window_s:g} s long. Set window_s to 2 or more."
            )

    def scaled(self, spec: InputSpec) -> ScaledNetwork:
        """Create the module with its scaler. It gives log probabilities for each second."""
        return _BySecond(self.build(spec), spec, self.name)


class _BySecond(ScaledNetwork):
    """Its logits and log probabilities have shape (batch, seconds, classes)."""

    def __init__(self, body: nn.Module, spec: InputSpec, name: str) -> None:
        super().__init__(body, spec)
        self._seconds, self._name = spec.seconds, name

    def logits(self, windows: Tensor) -> Tensor:
        steps = super().logits(windows)
        if steps.ndim != 3 or steps.shape[2] > 2:
            raise TrainingError(
                f"The module of the model {self._name!r} returned shape {tuple(steps.shape)}. A "
                "SequenceNetwork must return (batch, steps, classes)."
            )
        return _shares(self._seconds, steps.shape[1]).to(steps) @ steps

    def predict_seconds(self, windows: np.ndarray) -> np.ndarray:
        """Map (n, frames, channels, features) to seizure probabilities, shape (n, seconds)."""
        return super().predict_proba(windows)[..., 1]

    def predict_proba(self, windows: np.ndarray) -> np.ndarray:
        """Map (n, frames, channels, features) to the mean over its seconds, shape (n, classes)."""
        return super().predict_proba(windows).mean(axis=1)


def _shares(seconds: int, steps: int) -> Tensor:
    """Return how much of each second each step covers, shape (seconds, steps).

    Torch's adaptive pooling has no repeatable gradient on CUDA, and refuses some sizes on MPS.
    """
    edges = torch.arange(steps + 1, dtype=torch.float64) * seconds / steps
    return (edges - torch.arange(seconds)[:, None]).clamp(0, 1).diff(dim=1).float()
