"""What the backbones share: a width, an embedding, and a logit on top of it."""

import math
from abc import abstractmethod

from pydantic import Field
from torch import Tensor, nn
from torch.nn import functional

from ictal.models.base import InputSpec
from ictal.models.network import Network, planes_at


class Backbone(Network):
    width: float = Field(1, gt=0)
    """The share of the published planes that each layer has. The depth stays."""
    embedding: int = Field(128, ge=2)
    """The size of the unit vector that a window becomes."""

    def planes(self, published: int) -> int:
        return planes_at(self.width, published)

    @abstractmethod
    def trunk(self, planes: int) -> tuple[nn.Module, int]:
        """Return a module from (batch, planes, time) to (batch, size), and that size."""

    def build(self, spec: InputSpec) -> "Embedder":
        return Embedder(*self.trunk(spec.channels * spec.features), self.embedding, spec.logits)


class Embedder(nn.Module):
    def __init__(self, trunk: nn.Module, size: int, embedding: int, logits: int) -> None:
        super().__init__()
        self.trunk, self.projection = trunk, nn.Linear(size, embedding)
        self.head = nn.Linear(embedding, logits)

    def embed(self, windows: Tensor) -> Tensor:
        found = self.projection(self.trunk(windows.flatten(2).transpose(1, 2)))
        return functional.normalize(found.float())

    def forward(self, windows: Tensor) -> Tensor:
        # A unit vector's values are small, and the head's weights would take long to grow.
        return self.head(self.embed(windows) * math.sqrt(self.head.in_features))


class MeanOverTime(nn.Module):
    def forward(self, planes: Tensor) -> Tensor:
        return planes.mean(dim=2)
