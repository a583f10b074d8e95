"""Losses for networks."""

from abc import abstractmethod
from typing import TYPE_CHECKING

from ictal.core.settings import Part, Registry

if TYPE_CHECKING:
    from torch import Tensor


class Loss(Part):
    @abstractmethod
    def __call__(self, log_proba: "Tensor", classes: "Tensor") -> "Tensor":
        """Return the batch's mean loss from (batch, classes) log probabilities."""


class CrossEntropy(Loss):
    """The negative log probability of the true class."""

    def __call__(self, log_proba: "Tensor", classes: "Tensor") -> "Tensor":
        return -log_proba.gather(1, classes[:, None]).mean()


LOSSES: Registry[Loss] = Registry("loss", {"cross-entropy": f"{__name__}:CrossEntropy"})
