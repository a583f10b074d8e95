"""VGG-19 (Simonyan and Zisserman 2015)."""

from torch import nn

from ictal.models.backbones.base import Backbone, MeanOverTime
from ictal.models.resnet import convolution

_STAGES = ((64, 2), (128, 2), (256, 4), (512, 4), (512, 4))
_HIDDEN = 4096


class Vgg19(Backbone):
    """VGG-19 along time: 16 convolutions with batch normalisation, and 3 dense layers."""

    def trunk(self, planes: int) -> tuple[nn.Module, int]:
        layers: list[nn.Module] = []
        for published, count in _STAGES:
            for _ in range(count):
                layers += [*convolution(planes, planes := self.planes(published), 3, dims=1)]
                layers.append(nn.ReLU(inplace=True))
            layers.append(nn.MaxPool1d(2, ceil_mode=True))
        layers.append(MeanOverTime())
        for _ in range(2):  # The embedding is the third.
            layers += [nn.Linear(planes, planes := self.planes(_HIDDEN)), nn.ReLU(inplace=True)]
        return nn.Sequential(*layers), planes
