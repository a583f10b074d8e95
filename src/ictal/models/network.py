"""The base classes of torch models, with their input scaling, prediction and saved weights.

A `Network` holds settings, and builds a torch module. A `ScaledNetwork` wraps that module, and is
what is trained and saved. A `Frozen` network trains only a last layer on a pretrained trunk.
"""

from abc import abstractmethod
from collections.abc import Collection
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Annotated, Literal, Protocol, Self

import numpy as np
import torch
from safetensors.torch import load_file, save
from torch import Tensor, nn

from ictal.core.settings import ADDED
from ictal.features.store import Encoder
from ictal.models.base import InputSpec, Model, Predictor

_WEIGHTS_FILE = "weights.safetensors"
_MIN_PLANES = 4
_MIN_RELATIVE_DEVIATION = 0.01
_BATCH_VALUES = 2**19  # A convolution holds hundreds of feature maps for each input value.


class Network(Model):
    """The base class of a model that is trained by gradient descent.

    To add a model, subclass this in a file in the project's `plugins` folder and define `build`.
    Each annotated field of the subclass becomes an option in `params.yaml`. ictal scales the
    inputs, trains the module, and saves and loads its weights.

    Parameters
    ----------
    name : str
        The name that the model has in `params.yaml`.
    scaler : {"by-feature", "overall"}, default "by-feature"
        Whether inputs are standardised feature by feature, or all by one mean and standard
        deviation. Both are estimated on training windows.
    """

    scaler: Annotated[Literal["by-feature", "overall"], ADDED] = "by-feature"
    """Whether inputs are standardised feature by feature, or all by one mean and standard
    deviation. Both are estimated on training windows."""

    @abstractmethod
    def build(self, spec: InputSpec) -> nn.Module:
        """Create the untrained torch module.

        Parameters
        ----------
        spec : InputSpec
            The shape of one window, and the number of classes.

        Returns
        -------
        torch.nn.Module
            Maps standardised windows, shape (batch, frames, channels, features), to logits, shape
            (batch, classes). For two classes, shape (batch, 1) will do. A masked channel is 0.

        Notes
        -----
        A module that has the attribute `TAKES_UNSCALED` gets a second argument: the same windows
        before scaling, in which a masked channel is NaN.
        """

    def scaled(self, spec: InputSpec) -> "ScaledNetwork":
        """Create the untrained module, with an input scaler in front of it.

        Parameters
        ----------
        spec : InputSpec
            The shape of one window, and the number of classes.

        Returns
        -------
        ScaledNetwork
            Maps unscaled windows, shape (batch, frames, channels, features), to log probabilities,
            shape (batch, classes).
        """
        return ScaledNetwork(self.build(spec), spec)

    def load(self, folder: Path, spec: InputSpec) -> Predictor:
        """Load the trained weights and scaler. This runs no code from the folder.

        Parameters
        ----------
        folder : Path
            The folder that the trained network was saved to, such as a bundle.
        spec : InputSpec
            The shape of one window, and the number of classes, as in training.

        Returns
        -------
        Predictor
            Its `predict_proba` maps windows, shape (n, frames, channels, features), to
            probabilities, shape (n, classes).
        """
        network = self.scaled(spec)
        network.load(folder)
        return network


class Forecasting(Network):
    """A network that can be pre-trained to predict the window that follows."""

    @abstractmethod
    def forecaster(self, body: nn.Module, spec: InputSpec) -> nn.Module:
        """Return a module that predicts the next window, using the encoder of `body` itself.

        It takes the inputs that `body` takes, and returns (batch, frames, channels, features).
        """


class ScaledNetwork(nn.Module):
    """A torch module, `body`, with an input scaler in front of it.

    It maps unscaled windows, shape (batch, frames, channels, features), to log probabilities, shape
    (batch, classes). It is also the `Predictor` of a trained network.
    """

    mean: Tensor
    deviation: Tensor

    def __init__(self, body: nn.Module, spec: InputSpec) -> None:
        super().__init__()
        self.body = body
        self.register_buffer("mean", torch.zeros(spec.features))
        self.register_buffer("deviation", torch.ones(spec.features))

    @property
    def parts(self) -> list[str]:
        """The names by which the body's weights can be frozen, alone or by module."""
        paths = (name.split(".") for name, _ in self.body.named_parameters())
        return list(dict.fromkeys(".".join(p[:n]) for p in paths for n in range(1, len(p) + 1)))

    def freeze(self, parts: Collection[str]) -> None:
        """Keep some of the `parts` from learning."""
        for name, weights in self.body.named_parameters():
            if any(f"{name}.".startswith(f"{part}.") for part in parts):
                weights.requires_grad_(False)

    def train(self, mode: bool = True) -> Self:
        """A frozen batch normalisation keeps its statistics too."""
        super().train(mode)
        for module in self.modules():
            own = [weights.requires_grad for weights in module.parameters()]
            if getattr(module, "track_running_stats", False) and own and not any(own):
                module.eval()
        return self

    def fit_scaler(self, windows: np.ndarray, by_feature: bool) -> None:
        """Estimate the mean and standard deviation from windows, (n, frames, channels, features).

        All channels have the same statistics, so that mirroring the channels stays exact.
        """
        rows = windows.reshape(-1, windows.shape[-1] if by_feature else 1)
        rows = rows[~np.isnan(rows).any(axis=1)]
        self.mean.copy_(torch.from_numpy(rows.mean(axis=0, dtype=float)))
        deviation = rows.std(axis=0, dtype=float)
        # A feature that hardly varied in this sample must not swamp the others once it does.
        least = max(_MIN_RELATIVE_DEVIATION * deviation.mean(), 1e-6)
        self.deviation.copy_(torch.from_numpy(np.maximum(deviation, least)))

    def inputs(self, windows: Tensor) -> tuple[Tensor, ...]:
        """Return the body's arguments: scaled windows and, if it takes them, unscaled ones.

        In the scaled windows a masked channel is 0, which is the training mean.
        """
        scaled = ((windows - self.mean) / self.deviation).nan_to_num(0.0)
        return (scaled, windows) if hasattr(self.body, "TAKES_UNSCALED") else (scaled,)

    def logits(self, windows: Tensor) -> Tensor:
        """Map unscaled windows to the body's logits, shape (batch, classes) or (batch, 1)."""
        return self.body(*self.inputs(windows))

    def forward(self, windows: Tensor) -> Tensor:
        logits = self.logits(windows).float()
        if logits.shape[-1] == 1:
            logits = torch.cat([torch.zeros_like(logits), logits], dim=-1)
        return logits.log_softmax(dim=-1)

    def tensor(self, array: np.ndarray) -> Tensor:
        """Convert an array to a tensor on the network's device."""
        return torch.from_numpy(np.require(array, requirements=["C", "W"])).to(self.mean.device)

    @torch.no_grad()
    def predict_log_proba(self, windows: np.ndarray) -> Tensor:
        """Map (n, frames, channels, features) to log probabilities on the CPU, (n, classes)."""
        self.eval()
        size = max(1, _BATCH_VALUES // windows[0].size)
        batches = (windows[first : first + size] for first in range(0, len(windows), size))
        return torch.cat([self(self.tensor(batch)) for batch in batches]).cpu()

    def predict_proba(self, windows: np.ndarray) -> np.ndarray:
        """Map (n, frames, channels, features) to probabilities, shape (n, classes)."""
        return self.predict_log_proba(windows).exp().numpy()

    def save(self, folder: Path) -> None:
        """Write the weights and the scaler into `folder`, as safetensors."""
        save_weights(self, folder / _WEIGHTS_FILE)

    def load(self, folder: Path) -> None:
        """Read what `save` wrote."""
        self.load_state_dict(load_file(folder / _WEIGHTS_FILE))


def save_weights(module: nn.Module, file: Path) -> None:
    """Write a module's state dict to a safetensors file."""
    weights = {name: value.cpu().contiguous() for name, value in module.state_dict().items()}
    file.write_bytes(save(weights))


def planes_at(width: float, published: int) -> int:
    """Scale a layer's published number of feature maps by `width`, to no fewer than 4."""
    return max(_MIN_PLANES, round(published * width))


class Trunk(Encoder, Protocol):
    """A pretrained encoder that does not learn, and that can be saved into a bundle."""

    def save(self, folder: Path) -> None:
        """Write the weights into `folder`."""


@dataclass(frozen=True)
class Probe:
    """A linear probe: a frozen trunk, and the trained last layer that classifies its output."""

    trunk: Trunk
    head: Predictor

    def predict_encoded(self, codes: np.ndarray) -> np.ndarray:
        """Map the trunk's output, shape (n, width), to probabilities, shape (n, classes)."""
        return self.head.predict_proba(codes[:, None, None])

    def predict_proba(self, windows: np.ndarray) -> np.ndarray:
        """Map (n, frames, channels, features) to probabilities, shape (n, classes)."""
        return self.predict_encoded(self.trunk(windows))

    def save(self, folder: Path) -> None:
        """Write the weights of both parts into `folder`."""
        self.trunk.save(folder)
        self.head.save(folder)


class Frozen(Network):
    """The base class of a pretrained network of which only a new last layer is trained."""

    scaler: Literal["by-feature", "overall"] = "overall"
    """How the trunk's outputs are standardised. Many are nearly always 0, and `by-feature`
    magnifies their noise."""

    FROZEN = True

    @abstractmethod
    def trunk(self, device: str) -> Trunk:
        """Load the pretrained weights that the settings name onto a torch device."""

    @abstractmethod
    def saved_trunk(self, folder: Path) -> Trunk:
        """Load the trunk that was saved into `folder`, onto the CPU."""

    def build(self, spec: InputSpec) -> nn.Module:
        """Create the last layer alone. Here `spec` gives the shape of the trunk's output."""
        width = spec.frames * spec.channels * spec.features
        return nn.Sequential(nn.Flatten(), nn.Linear(width, spec.logits))

    def load(self, folder: Path, spec: InputSpec) -> Probe:
        trunk = self.saved_trunk(folder)
        encoded = replace(spec, frames=1, channels=1, features=trunk.width)
        return Probe(trunk, super().load(folder, encoded))
