"""Networks that were trained elsewhere, and of which only a new last layer learns."""

from abc import abstractmethod
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Literal, Protocol

import numpy as np
from torch import nn

from ictal.features.seizure_store import Encoder
from ictal.models.base import InputSpec, Predictor
from ictal.models.network import Network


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
