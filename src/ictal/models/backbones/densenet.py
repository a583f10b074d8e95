"""DenseNet-169 (Huang et al. 2017)."""

import torch
from torch import Tensor, nn

from ictal.models.backbones.base import Backbone, MeanOverTime
from ictal.models.resnet import convolution

_BLOCKS = (6, 12, 32, 32)
_GROWTH = 32


class DenseNet169(Backbone):
    """DenseNet-169 along time: blocks of 6, 12, 32 and 32 layers, that each add 32 planes."""

    def trunk(self, planes: int) -> tuple[nn.Module, int]:
        growth = self.planes(_GROWTH)
        layers = [*convolution(planes, planes := 2 * growth, 7, 2, dims=1), nn.ReLU()]
        layers.append(nn.MaxPool1d(3, 2, 1))
        for block, count in enumerate(_BLOCKS):
            if block:
                layers += _activated(planes, planes := planes // 2, 1)
                layers.append(nn.AvgPool1d(2, ceil_mode=True))
            layers += [_Layer(planes + at * growth, growth) for at in range(count)]
            planes += count * growth
        return nn.Sequential(*layers, nn.BatchNorm1d(planes), nn.ReLU(), MeanOverTime()), planes


def _activated(planes: int, out: int, size: int) -> list[nn.Module]:
    mix = nn.Conv1d(planes, out, size, padding=size // 2, bias=False)
    return [nn.BatchNorm1d(planes), nn.ReLU(inplace=True), mix]


class _Layer(nn.Sequential):
    def __init__(self, planes: int, growth: int) -> None:
        super().__init__(*_activated(planes, 4 * growth, 1), *_activated(4 * growth, growth, 3))

    def forward(self, planes: Tensor) -> Tensor:
        return torch.cat([planes, super().forward(planes)], dim=1)
