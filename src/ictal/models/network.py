"""The base classes of torch models, with their input scaling, prediction and saved weights.

A `Network` holds settings, and builds a torch module. A `ScaledNetwork` wraps that module, and is
what is trained and saved. A `Frozen` network trains only a last layer on a pretrained trunk.
This module does not import torch, so settings can be read where that is slow or not installed.
"""

from abc import abstractmethod
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal, Protocol

import numpy as np

from ictal.core.settings import ADDED
from ictal.features.store import Encoder
from ictal.models.base import InputSpec, Model, Predictor

if TYPE_CHECKING:
    from torch import nn

    from ictal.models.scaled import ScaledNetwork

_MIN_PLANES = 4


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
    def build(self, spec: InputSpec) -> "nn.Module":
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
        from ictal.models.scaled import ScaledNetwork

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
        return self.on_device(folder, spec, "cpu")

    def on_device(self, folder: Path, spec: InputSpec, device: str) -> Predictor:
        """Load it as `load` does, but always as a torch module, on a device such as `cuda`."""
        network = self.scaled(spec)
        network.load(folder)
        return network.to(device)


class Forecasting(Network):
    """A network that can be pre-trained to predict the window that follows."""

    @abstractmethod
    def forecaster(self, body: "nn.Module", spec: InputSpec) -> "nn.Module":
        """Return a module that predicts the next window, using the encoder of `body` itself.

        It takes the inputs that `body` takes, and returns (batch, frames, channels, features).
        """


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
    def saved_trunk(self, folder: Path, device: str) -> Trunk:
        """Load the trunk that was saved into `folder` onto a torch device."""

    def build(self, spec: InputSpec) -> "nn.Module":
        """Create the last layer alone. Here `spec` gives the shape of the trunk's output."""
        from torch import nn

        width = spec.frames * spec.channels * spec.features
        return nn.Sequential(nn.Flatten(), nn.Linear(width, spec.logits))

    def on_device(self, folder: Path, spec: InputSpec, device: str) -> Probe:
        trunk = self.saved_trunk(folder, device)
        encoded = replace(spec, frames=1, channels=1, features=trunk.width)
        return Probe(trunk, super().on_device(folder, encoded, device))
