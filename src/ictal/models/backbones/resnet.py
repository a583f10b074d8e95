"""ResNet-18 (He et al. 2016)."""

from torch import nn

from ictal.models.backbones.base import Backbone
from ictal.models.resnet import ResNet


class ResNet18(Backbone):
    """ResNet-18 along time: 2, 2, 2 and 2 blocks, of 64 to 512 planes."""

    def trunk(self, planes: int) -> tuple[nn.Module, int]:
        trunk = ResNet(18, planes, self.planes(64), dims=1)
        return trunk, trunk.width
