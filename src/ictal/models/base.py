"""What a model is. This module does not import torch, so that tree models start quickly."""

from abc import abstractmethod
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, ClassVar, NamedTuple, Protocol

import numpy as np
from pydantic import Field

from ictal.core.messages import IctalError
from ictal.core.settings import Component, Registry, Stored
from ictal.features.preprocessing import Preprocessing

if TYPE_CHECKING:
    import pandas as pd

WEIGHTS_FILE = "weights.safetensors"
"""A network's weights and scaler."""

Examples = tuple[np.ndarray, np.ndarray]
"""Windows, shape (n, frames, channels, features), and their classes, shape (n,).

For a model that is `BY_SECOND` the classes have shape (n, seconds), and some may be `NO_LABEL`.
"""


def flat(windows: np.ndarray) -> np.ndarray:
    """Flatten each window to one row."""
    return windows.reshape(len(windows), -1)


class TrainingError(IctalError):
    """These settings gave no usable model. A search goes on with others."""


def finite(scores: np.ndarray) -> np.ndarray:
    """Return the scores, or raise a `TrainingError` if any is NaN or infinite."""
    if not np.isfinite(scores).all():
        raise TrainingError("The model gives scores that are NaN. Lower its learning rate.")
    return scores


@dataclass(frozen=True)
class InputSpec:
    """The shape of one window as a model sees it, and the number of classes.

    Attributes
    ----------
    frames, channels, features : int
        A batch of windows has shape (batch, frames, channels, features).
    classes : int
        It is 2 for a detector: background and seizure.
    names : tuple of str
        The channels' names. It is empty if the features pool the channels.
    window_s : float
        The time that a window's frames stand for, in seconds.
    """

    frames: int
    channels: int
    features: int
    classes: int = 2
    names: tuple[str, ...] = ()
    window_s: float = 0

    @classmethod
    def of(cls, preprocessing: Preprocessing, classes: int = 2) -> "InputSpec":
        """Describe the windows that some preprocessing settings give."""
        names = () if preprocessing.features.POOLS_CHANNELS else preprocessing.montage.names
        return cls(*preprocessing.window_shape, classes, names, preprocessing.window_length_s)

    @property
    def seconds(self) -> int:
        """The number of scores that a `SequenceNetwork` gives for one window."""
        return round(self.window_s)

    @property
    def logits(self) -> int:
        """The fewest outputs that a network needs."""
        return 1 if self.classes == 2 else self.classes


class Spans(NamedTuple):
    """The windows of a model that slides along a recording, in frames."""

    lengths: tuple[int, ...]
    context: int
    """The frames that it needs on each side of a window."""


class Predictor(Protocol):
    """A trained model."""

    def predict_proba(self, windows: np.ndarray) -> np.ndarray:
        """Map (n, frames, channels, features) to probabilities, shape (n, classes)."""

    def save(self, folder: Path) -> None:
        """Write the weights, in a format that holds no code."""


class Embedding(Stored):
    """Some windows, placed by two encoders on the same two principal components, for a plot."""

    labels: list[int]
    ecg: list[list[float | None]] = Field(alias="ECG")
    """The student's coordinates, shape (2, windows)."""
    eeg: list[list[float | None]] = Field(alias="EEG")
    """The teacher's coordinates."""


@dataclass(frozen=True)
class Fitted:
    """A trained model, and how its training went."""

    predictor: Predictor
    rounds: int
    """The epochs or trees behind the weights that were kept."""
    history: dict[str, list[float]]
    """Losses and scores after each round."""
    drawn: int | None = None
    """How many windows it saw, if they were drawn only once."""
    first_stage: "FirstStage | None" = None
    embedding: Embedding | None = None


@dataclass(frozen=True)
class FirstStage:
    """An earlier model, and the training windows that it got wrong."""

    predictor: Predictor
    mistakes: "pd.DataFrame"


class Model(Component):
    """The settings of an architecture or estimator. A `Predictor` is the trained model."""

    LEARNS: ClassVar[bool] = True
    """If not, it is a rule with no weights, and only its threshold is chosen."""
    FROZEN: ClassVar[bool] = False
    """Whether it has a trunk that does not learn."""
    BY_SECOND: ClassVar[bool] = False
    """Whether each second of a window has its own label and score."""
    HOLDS_PATIENT_DATA: ClassVar[bool] = False
    """Whether what it saves includes its training windows."""

    def external_digest(self) -> str:
        """Digest any code or weights from outside ictal. Cached fits are redone when it changes.

        Override it if the model reads a file, such as pre-trained weights.
        """
        return self.PLUGIN.code_digest if self.PLUGIN else ""

    def borrowed(self) -> str:
        """The former name of `external_digest`. Overriding either one works."""
        return self.external_digest()

    def check(self, spec: InputSpec) -> None:
        """Raise a `ValueError` that says why, if the model cannot take such windows."""

    def spans(self, spec: InputSpec) -> Spans | None:
        """Return its windows' lengths, if it slides along a recording and scores each frame."""
        return None

    def reach(self, spec: InputSpec) -> tuple[int, int] | None:
        """If it slides, return how many frames before and after one can affect its score."""
        if spans := self.spans(spec):  # At a segment's ends, a window lies wholly on one side.
            return (most := max(spans.lengths) + 2 * spans.context), most
        return None

    @abstractmethod
    def load(self, folder: Path, spec: InputSpec) -> Predictor:
        """Read what the predictor's `save` wrote."""

    def on_device(self, folder: Path, spec: InputSpec, device: str) -> Predictor:
        """Load it so that it can go on learning. Only a network uses the torch device."""
        return self.load(folder, spec)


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
        """Fit for `rounds` if given. With `patience`, stop once `holdout` stops improving."""


MODELS: Registry[Model] = Registry(
    "model",
    {
        "xgboost": "ictal.models.estimators:BoostedTrees",
        "knn": "ictal.models.estimators:Neighbours",
        "sgd": "ictal.models.estimators:Sgd",
        "resnet-50": "ictal.models.resnet:ResNet50",
        "lstm": "ictal.models.lstm:Lstm",
        "memory-lstm": "ictal.models.lstm:MemoryLstm",
        "dcrnn": "ictal.models.dcrnn:Dcrnn",
        "dense-inception": "ictal.models.dense_inception:DenseInception",
        "resnet-18": "ictal.models.resnet:ResNet18",
        "tdnn-lstm": "ictal.models.tdnn_lstm:TdnnLstm",
        "vgg-19": "ictal.models.backbones:Vgg19",
        "resnet-18-1d": "ictal.models.backbones:ResNet18",
        "convnext": "ictal.models.backbones:ConvNext",
        "hrnet-w30": "ictal.models.backbones:HrNet30",
        "densenet-169": "ictal.models.backbones:DenseNet169",
        "rate-rise": "ictal.models.rate_rise:RateRise",
        "channel-set": "ictal.models.channel_set:ChannelSet",
        "braindecode": "ictal.models.braindecode:Braindecode",
    },
    plugin_base="ictal.models.network:Network",
)
