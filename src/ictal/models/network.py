"""What all torch models share: input scaling, prediction and weights on disk."""

from abc import abstractmethod
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Annotated, Literal, Protocol

import numpy as np
import torch
from safetensors.torch import load_file, save
from torch import Tensor, nn

from ictal.core.settings import ADDED
from ictal.features.store import Encoder
from ictal.models.base import InputSpec, Model, Predictor

_FILE = "weights.safetensors"
_FEWEST_PLANES = 4
_LEAST_DEVIATION_SHARE = 0.01
_BATCH_VALUES = 2**19  # A convolution holds hundreds of planes for each value.


class Network(Model):
    """A model that is trained by gradient descent."""

    scaler: Annotated[Literal["by-feature", "overall"], ADDED] = "by-feature"
    """Whether each feature has its own training mean and deviation, or all share them."""

    @abstractmethod
    def build(self, spec: InputSpec) -> nn.Module:
        """Return a module from (batch, frames, channels, features) to (batch, classes) logits.

        For two classes, a single logit will do. A module that sets `TAKES_UNSCALED` is also given
        the windows before scaling, in which a masked channel is NaN.
        """

    def scaled(self, spec: InputSpec) -> "ScaledNetwork":
        return ScaledNetwork(self.build(spec), spec)

    def load(self, folder: Path, spec: InputSpec) -> Predictor:
        network = self.scaled(spec)
        network.load_state_dict(load_file(folder / _FILE))
        return network


class Forecasting(Network):
    """A network that can be pre-trained to predict the window that follows."""

    @abstractmethod
    def forecaster(self, body: nn.Module, spec: InputSpec) -> nn.Module:
        """Return a module that shares `body`'s encoder, and maps its inputs to the next window."""


class ScaledNetwork(nn.Module):
    """A network behind a scaler. Its output is log probabilities, shape (batch, classes)."""

    mean: Tensor
    deviation: Tensor

    def __init__(self, body: nn.Module, spec: InputSpec) -> None:
        super().__init__()
        self.body = body
        self.register_buffer("mean", torch.zeros(spec.features))
        self.register_buffer("deviation", torch.ones(spec.features))

    def fit_scaler(self, windows: np.ndarray, by_feature: bool) -> None:
        """Standardise the features. Channels share the figures, so mirroring stays exact."""
        rows = windows.reshape(-1, windows.shape[-1] if by_feature else 1)
        rows = rows[~np.isnan(rows).any(axis=1)]
        self.mean.copy_(torch.from_numpy(rows.mean(axis=0, dtype=float)))
        deviation = rows.std(axis=0, dtype=float)
        # A feature that hardly varied in this sample must not swamp the others once it does.
        least = max(_LEAST_DEVIATION_SHARE * deviation.mean(), 1e-6)
        self.deviation.copy_(torch.from_numpy(np.maximum(deviation, least)))

    def inputs(self, windows: Tensor) -> tuple[Tensor, ...]:
        """What the body takes. A masked channel becomes the training mean."""
        scaled = ((windows - self.mean) / self.deviation).nan_to_num(0.0)
        return (scaled, windows) if hasattr(self.body, "TAKES_UNSCALED") else (scaled,)

    def logits(self, windows: Tensor) -> Tensor:
        return self.body(*self.inputs(windows))

    def forward(self, windows: Tensor) -> Tensor:
        logits = self.logits(windows).float()
        if logits.shape[1] == 1:
            logits = torch.cat([torch.zeros_like(logits), logits], dim=1)
        return logits.log_softmax(dim=1)

    def tensor(self, array: np.ndarray) -> Tensor:
        return torch.from_numpy(np.require(array, requirements=["C", "W"])).to(self.mean.device)

    @torch.no_grad()
    def predict_log_proba(self, windows: np.ndarray) -> Tensor:
        self.eval()
        size = max(1, _BATCH_VALUES // windows[0].size)
        batches = (windows[first : first + size] for first in range(0, len(windows), size))
        return torch.cat([self(self.tensor(batch)) for batch in batches]).cpu()

    def predict_proba(self, windows: np.ndarray) -> np.ndarray:
        return self.predict_log_proba(windows).exp().numpy()

    def save(self, folder: Path) -> None:
        save_weights(self, folder / _FILE)


def save_weights(module: nn.Module, file: Path) -> None:
    weights = {name: value.cpu().contiguous() for name, value in module.state_dict().items()}
    file.write_bytes(save(weights))


def planes_at(width: float, published: int) -> int:
    """A layer's planes, in a network that is this share of its published width."""
    return max(_FEWEST_PLANES, round(published * width))


# Networks that were trained elsewhere, and of which only a new last layer learns.


class Trunk(Encoder, Protocol):
    def save(self, folder: Path) -> None: ...


@dataclass(frozen=True)
class Probe:
    """A trunk, and the layer that reads it."""

    trunk: Trunk
    head: Predictor

    def predict_encoded(self, codes: np.ndarray) -> np.ndarray:
        return self.head.predict_proba(codes[:, None, None])

    def predict_proba(self, windows: np.ndarray) -> np.ndarray:
        return self.predict_encoded(self.trunk(windows))

    def save(self, folder: Path) -> None:
        self.trunk.save(folder)
        self.head.save(folder)


class Frozen(Network):
    scaler: Literal["by-feature", "overall"] = "overall"
    """Many of a trunk's outputs are nearly always 0, and `by-feature` magnifies their noise."""

    FROZEN = True

    @abstractmethod
    def trunk(self, device: str) -> Trunk:
        """Load the weights that the settings name."""

    @abstractmethod
    def saved_trunk(self, folder: Path) -> Trunk:
        """Read what the trunk's `save` wrote."""

    def build(self, spec: InputSpec) -> nn.Module:
        """The last layer alone. `spec` is of the trunk's output."""
        width = spec.frames * spec.channels * spec.features
        return nn.Sequential(nn.Flatten(), nn.Linear(width, spec.logits))

    def load(self, folder: Path, spec: InputSpec) -> Probe:
        trunk = self.saved_trunk(folder)
        encoded = replace(spec, frames=1, channels=1, features=trunk.width)
        return Probe(trunk, super().load(folder, encoded))
