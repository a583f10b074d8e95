"""The densely connected inception network of Saab et al. (npj Digital Medicine 2020).

The layers are those of the code of Tang et al. (ICLR 2022), with three departures. All eight blocks
are used, where that code runs two of them twice. Weights start by He's rule, since nothing
normalises these 24 layers. Pooling shrinks to fit a window of under 700 values a channel.
"""

import math

import torch
from pydantic import Field
from torch import Tensor, nn
from torch.nn import functional

from ictal.models.base import InputSpec
from ictal.models.network import Network, planes_at

_VECTOR_LANES = 16

# A block's feature maps in each branch, its three kernel sizes, and the maps it is reduced to.
_BlockSpec = tuple[int, tuple[int, int, int], int | None]
_STAGES: tuple[tuple[_BlockSpec, _BlockSpec, int, int], ...] = (
    # The first block, the second, the feature maps that both are merged to, and the pooling size.
    ((10, (9, 15, 21), None), (30, (9, 13, 17), None), 90, 7),
    ((90, (7, 11, 15), 180), (180, (5, 7, 9), 180), 180, 5),
    ((180, (3, 5, 7), 180), (180, (3, 5, 7), 270), 180, 5),
    ((180, (3, 5, 7), 180), (180, (3, 5, 7), 270), 360, 4),
)
_WIDE_KERNEL = 21


class NarrowConv(nn.Conv2d):
    """A 1 × `kernel` convolution with same padding and a ReLU, which is fast with few feature maps.

    It maps (batch, inputs, rows, length) to (batch, planes, rows, length). A processor's vector
    units need about 16 feature maps to work on. With fewer, neighbouring positions are folded into
    the maps, and the kernel is laid out to match. The result is the same.
    """

    def __init__(self, inputs: int, planes: int, kernel: int) -> None:
        super().__init__(inputs, planes, (1, kernel), padding=(0, kernel // 2))
        nn.init.kaiming_normal_(self.weight, nonlinearity="relu")

    def forward(self, image: Tensor) -> Tensor:
        batch, _, rows, length = image.shape
        folds = range(max(1, _VECTOR_LANES // self.out_channels), 0, -1)
        fold, half = next(n for n in folds if length % n == 0), self.kernel_size[1] // 2
        if fold == 1:
            return super().forward(image).relu_()
        reach, margin = math.ceil(half / fold), 2 * fold
        place = torch.arange(fold, device=image.device)
        tap = torch.arange(-reach, reach + 1, device=image.device)
        # By the output's place in its fold, the input's place in its own, and the folded tap.
        index = margin + half + fold * tap + place[:, None] - place[:, None, None]
        weight = functional.pad(self.weight[:, :, 0], (margin, margin))[:, :, index]
        weight = weight.permute(2, 0, 3, 1, 4).reshape(fold * self.out_channels, -1, 1, len(tap))
        folded = image.permute(0, 2, 3, 1).reshape(batch, rows, length // fold, -1)
        assert self.bias is not None
        out = functional.conv2d(
            folded.permute(0, 3, 1, 2), weight, self.bias.repeat(fold), padding=(0, reach)
        ).relu_()
        return out.permute(0, 2, 3, 1).reshape(batch, rows, length, -1).permute(0, 3, 1, 2)


class DenseInception(Network):
    """The densely connected inception network of Saab et al. (2020).

    Eight inception blocks run along each channel's frames, laid end to end. Two dense layers
    follow.
    """

    width: float = Field(1, gt=0, le=4)
    """Scales the number of feature maps of every convolution, to no fewer than 4."""
    hidden: int = Field(128, ge=1)
    """The number of units in the first dense layer, which combines the channels."""
    dropout: float = Field(0.2, ge=0, lt=1)
    """The dropout probability before the last layer."""

    def planes(self, published: int) -> int:
        """Scale a published number of feature maps by `width`."""
        return planes_at(self.width, published)

    def build(self, spec: InputSpec) -> nn.Module:
        return _DenseInception(self, spec)


def _convolutions(inputs: int, planes: int, *kernels: int) -> nn.Sequential:
    layers = (NarrowConv(planes if i else inputs, planes, k) for i, k in enumerate(kernels))
    return nn.Sequential(*layers)


class _Inception(nn.Module):
    def __init__(self, options: DenseInception, inputs: int, block: _BlockSpec) -> None:
        super().__init__()
        planes, (a, b, c), reduced = options.planes(block[0]), block[1], block[2]
        self.branches = nn.ModuleList(
            _convolutions(inputs, planes, *kernels)
            for kernels in ((a, a), (b, b, b), (_WIDE_KERNEL, c))
        )
        self.planes = options.planes(reduced) if reduced else 3 * planes
        self.reduce = _convolutions(3 * planes, self.planes, 1) if reduced else nn.Identity()

    def forward(self, image: Tensor) -> Tensor:
        return self.reduce(torch.cat([branch(image) for branch in self.branches], dim=1))


class _Stage(nn.Module):
    def __init__(self, first: _Inception, second: _Inception, planes: int, pool: int) -> None:
        super().__init__()
        self.first, self.second = first, second
        self.merge = _convolutions(first.planes + second.planes, planes, 1)
        self.pool = nn.MaxPool2d((1, pool))

    def forward(self, image: Tensor) -> Tensor:
        first = self.first(image)
        return self.pool(self.merge(torch.cat([first, self.second(first)], dim=1)))


class _DenseInception(nn.Module):
    def __init__(self, options: DenseInception, spec: InputSpec) -> None:
        super().__init__()
        self.stages, planes, length = nn.Sequential(), 1, spec.frames * spec.features
        for one, two, merged, pool in _STAGES:
            first = _Inception(options, planes, one)
            second = _Inception(options, first.planes, two)
            planes, pool = options.planes(merged), min(pool, length)
            self.stages.append(_Stage(first, second, planes, pool))
            length //= pool
        self.head = nn.Sequential(
            nn.Linear(planes * spec.channels * length, options.hidden),
            nn.BatchNorm1d(options.hidden),
            nn.ReLU(),
            nn.Dropout(options.dropout),
            nn.Linear(options.hidden, spec.logits),
        )

    def forward(self, windows: Tensor) -> Tensor:
        image = windows.transpose(1, 2).flatten(2)[..., None].permute(0, 3, 1, 2)  # NHWC in memory.
        return self.head(self.stages(image).flatten(1))
