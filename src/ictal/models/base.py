"""What a model is. This module does not import torch, so that tree models start quickly."""

from abc import abstractmethod
from dataclasses import dataclass
from pathlib import Path
from typing import Protocol

import numpy as np

from ictal.core.errors import IctalError
from ictal.core.settings import Part, Registry

Examples = tuple[np.ndarray, np.ndarray]
"""Windows, shape (n, frames, channels, features), and their classes, shape (n,)."""


class TrainingError(IctalError):
    """These settings gave no usable model. A search goes on with others."""


@dataclass(frozen=True)
class InputSpec:
    """The shape of one window, and the number of classes."""

    frames: int
    channels: int
    features: int
    classes: int = 2

    @property
    def logits(self) -> int:
        """The fewest outputs that a network needs."""
        return 1 if self.classes == 2 else self.classes


class Predictor(Protocol):
    """A trained model."""

    def predict_proba(self, windows: np.ndarray) -> np.ndarray:
        """Map (n, frames, channels, features) to probabilities, shape (n, classes)."""

    def save(self, folder: Path) -> None:
        """Write the weights, in a format that holds no code."""


@dataclass(frozen=True)
class Fitted:
    predictor: Predictor
    rounds: int
    """The epochs or trees behind the weights that were kept."""
    history: dict[str, list[float]]
    """Losses and scores after each round."""


class Model(Part):
    @abstractmethod
    def load(self, folder: Path, spec: InputSpec) -> Predictor:
        """Read what the predictor's `save` wrote."""


class Estimator(Model):
    """A model that fits itself to arrays."""

    @abstractmethod
    def fit(
        self,
        train: Examples,
        holdout: Examples | None,
        spec: InputSpec,
        *,
        seed: int,
        patience: int | None,
        rounds: int | None,
    ) -> Fitted:
        """Fit for `rounds` if given. With `patience`, stop once the holdout stops improving."""


MODELS: Registry[Model] = Registry(
    "model",
    {
        "xgboost": "ictal.models.boosted_trees:BoostedTrees",
        "lstm": "ictal.models.lstm:Lstm",
    },
)
