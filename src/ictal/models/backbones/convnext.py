"""ConvNeXt-T (Liu et al. 2022)."""

import torch
from torch import Tensor, nn
from torch.nn import functional

from ictal.models.backbones.base import Backbone

_STAGES = ((96, 3), (192, 3), (384, 9), (768, 3))
# The published 1e-6 suits hundreds of thousands of steps. In a few thousand, no block would wake.
_LAYER_SCALE = 0.1


class ConvNext(Backbone):
    """ConvNeXt-T along time: 3, 3, 9 and 3 blocks, of 96 to 768 planes."""

    def trunk(self, planes: int) -> tuple[nn.Module, int]:
        layers: list[nn.Module] = []
        for stage, (published, count) in enumerate(_STAGES):
            out = self.planes(published)
            if stage:
                layers += [nn.LayerNorm(planes), _Patches(planes, out, 2)]
            else:
                layers += [_Patches(planes, out, 4), nn.LayerNorm(out)]
            layers += [_Block(planes := out) for _ in range(count)]
        return _Trunk(nn.Sequential(*layers), planes), planes


class _Trunk(nn.Module):
    """Its layers take (batch, time, planes)."""

    def __init__(self, layers: nn.Module, planes: int) -> None:
        super().__init__()
        self.layers, self.norm = layers, nn.LayerNorm(planes)

    def forward(self, planes: Tensor) -> Tensor:
        return self.norm(self.layers(planes.transpose(1, 2)).mean(dim=1))


class _Patches(nn.Conv1d):
    def __init__(self, planes: int, out: int, size: int) -> None:
        super().__init__(planes, out, size, size)

    def forward(self, steps: Tensor) -> Tensor:
        padded = functional.pad(steps.transpose(1, 2), (0, -steps.shape[1] % self.stride[0]))
        return super().forward(padded).transpose(1, 2)


class _Block(nn.Module):
    def __init__(self, planes: int) -> None:
        super().__init__()
        self.spread = nn.Conv1d(planes, planes, 7, padding=3, groups=planes)
        self.mix = nn.Sequential(
            nn.LayerNorm(planes),
            nn.Linear(planes, 4 * planes),
            nn.GELU(),
            nn.Linear(4 * planes, planes),
        )
        self.scale = nn.Parameter(torch.full((planes,), _LAYER_SCALE))

    def forward(self, steps: Tensor) -> Tensor:
        return steps + self.scale * self.mix(self.spread(steps.transpose(1, 2)).transpose(1, 2))
