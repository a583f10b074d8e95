"""The network of Nazarikov et al. (2024). Its head is that of their code, with a hidden layer."""

import torch
from pydantic import Field
from torch import Tensor, nn

from ictal.models.base import InputSpec
from ictal.models.network import Network
from ictal.models.resnet import ResNet

_HIDDEN = 64


class ResNet18(Network):
    """A ResNet-18, trained from scratch. Each channel is a plane of features against time."""

    width: int = Field(64, ge=1)
    """The planes of the first stage. Each later one doubles them."""

    def build(self, spec: InputSpec) -> nn.Module:
        trunk = ResNet(18, spec.channels, self.width)
        head = (nn.Linear(trunk.width, _HIDDEN), nn.ReLU(), nn.Linear(_HIDDEN, spec.logits))
        return nn.Sequential(_AsPlanes(), trunk, *head)


class _AsPlanes(nn.Module):
    def forward(self, windows: Tensor) -> Tensor:
        return windows.permute(0, 2, 3, 1).contiguous(memory_format=torch.channels_last)
