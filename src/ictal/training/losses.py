"""Losses for networks."""

from abc import abstractmethod
from typing import TYPE_CHECKING, ClassVar

from pydantic import Field

from ictal.core.settings import Component, Registry
from ictal.dataset.records import NO_LABEL

if TYPE_CHECKING:
    from torch import Tensor


def labelled(log_proba: "Tensor", classes: "Tensor") -> tuple["Tensor", "Tensor"]:
    """Return a loss's arguments. If each second has a class, each labelled one is an example."""
    if classes.ndim == 1:
        return log_proba, classes
    known = classes != NO_LABEL
    return log_proba[known], classes[known]


class Loss(Component):
    """What a network minimises.

    To add a loss, subclass this in a file in the project's `plugins` folder and define
    `__call__(self, log_proba, classes)`. It gets tensors of log probabilities, shape (batch,
    classes), and of true classes, shape (batch,). It returns the batch's loss as a scalar tensor.
    Each annotated field of the subclass becomes an option in `params.yaml`.
    """

    BINARY: ClassVar[bool] = False
    """Whether it is only for seizure against background."""

    @abstractmethod
    def __call__(self, log_proba: "Tensor", classes: "Tensor") -> "Tensor":
        """Return the batch's mean loss from (batch, classes) log probabilities."""


class CrossEntropy(Loss):
    """The negative log probability of the true class."""

    def __call__(self, log_proba: "Tensor", classes: "Tensor") -> "Tensor":
        return -log_proba.gather(1, classes[:, None]).mean()


class Dice(Loss):
    """1 - (2py + s) / (p² + y² + s) for each window, where p is the probability of a seizure."""

    smoothing: float = Field(1, gt=0)
    """The s above. Without it, background would give no gradient."""

    BINARY = True

    def __call__(self, log_proba: "Tensor", classes: "Tensor") -> "Tensor":
        p, y = log_proba[:, 1].exp(), classes.to(log_proba.dtype)
        return ((p - y) ** 2 / (p**2 + y**2 + self.smoothing)).mean()


class Focal(Loss):
    """Cross-entropy that discounts the windows it already gets right (Lin et al. 2017)."""

    gamma: float = Field(2, ge=0)
    """The discount is the true class's missing probability, to this power."""
    alpha: float = Field(0.25, gt=0, lt=1)
    """The weight of seizures. Background gets the rest."""

    BINARY = True

    def __call__(self, log_proba: "Tensor", classes: "Tensor") -> "Tensor":
        log_true = log_proba.gather(1, classes[:, None])[:, 0]
        # At 0, a power under 1 has an infinite slope.
        missing = (-log_true.expm1()).clamp(min=1e-12)
        weight = self.alpha * classes + (1 - self.alpha) * (1 - classes)
        return -(weight * missing**self.gamma * log_true).mean()


LOSSES: Registry[Loss] = Registry(
    "loss",
    {
        "cross-entropy": f"{__name__}:CrossEntropy",
        "dice": f"{__name__}:Dice",
        "focal": f"{__name__}:Focal",
    },
    plugin_base=f"{__name__}:Loss",
)
