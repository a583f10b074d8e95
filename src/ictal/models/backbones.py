"""Image networks made one-dimensional, after Kee: each k × k operation becomes one of size k.

Each runs along time, and ends in a unit-length embedding with a linear classifier on top. As in
torchvision, `planes` are a convolution's feature maps, so that "channels" always means EEG or ECG.
"""

import math
from abc import abstractmethod
from collections.abc import Sequence
from itertools import pairwise

import torch
from pydantic import Field
from torch import Tensor, nn
from torch.nn import functional

from ictal.models.base import InputSpec
from ictal.models.network import Network, planes_at
from ictal.models.resnet import BasicBlock, Bottleneck, ResNet, conv_and_norm

_VGG_STAGES = ((64, 2), (128, 2), (256, 4), (512, 4), (512, 4))
_VGG_HIDDEN = 4096

_CONVNEXT_STAGES = ((96, 3), (192, 3), (384, 9), (768, 3))
# The published 1e-6 suits hundreds of thousands of steps. In a few thousand, no block learns.
_CONVNEXT_LAYER_SCALE = 0.1

_DENSENET_BLOCKS = (6, 12, 32, 32)
_DENSENET_GROWTH = 32

_HRNET_STREAMS = (30, 60, 120, 240)
_HRNET_MODULES = (1, 4, 3)
"""The number of modules in the stages of two, three and four streams."""
_HRNET_BLOCKS = 4
_HRNET_HEAD = (32, 64, 128, 256)
_HRNET_FINAL = 2048


class Backbone(Network):
    """The base class of a network that embeds a window as a unit vector, and classifies that."""

    width: float = Field(1, gt=0)
    """Each layer's number of feature maps, as a fraction of the published number. The depth does
    not change."""
    embedding: int = Field(128, ge=2)
    """The number of dimensions of the unit vector that a window is embedded as."""

    def planes(self, published: int) -> int:
        """Scale a published number of feature maps by `width`."""
        return planes_at(self.width, published)

    @abstractmethod
    def trunk(self, planes: int) -> tuple[nn.Module, int]:
        """Return a module from (batch, planes, time) to (batch, size), and that size."""

    def build(self, spec: InputSpec) -> "Embedder":
        return Embedder(*self.trunk(spec.channels * spec.features), self.embedding, spec.logits)


class Embedder(nn.Module):
    """A backbone's module. It maps (batch, frames, channels, features) to (batch, logits)."""

    def __init__(self, trunk: nn.Module, size: int, embedding: int, logits: int) -> None:
        super().__init__()
        self.trunk, self.projection = trunk, nn.Linear(size, embedding)
        self.head = nn.Linear(embedding, logits)

    def embed(self, windows: Tensor) -> Tensor:
        """Map (batch, frames, channels, features) to unit vectors, shape (batch, embedding)."""
        found = self.projection(self.trunk(windows.flatten(2).transpose(1, 2)))
        return functional.normalize(found.float())

    def forward(self, windows: Tensor) -> Tensor:
        # A unit vector's values are small, and the head's weights would take long to grow.
        return self.head(self.embed(windows) * math.sqrt(self.head.in_features))


class _MeanOverTime(nn.Module):
    def forward(self, planes: Tensor) -> Tensor:
        return planes.mean(dim=2)


class Vgg19(Backbone):
    """VGG-19 (Simonyan and Zisserman 2015) along time.

    It has 16 convolutions with batch normalisation, and 3 dense layers.
    """

    def trunk(self, planes: int) -> tuple[nn.Module, int]:
        layers: list[nn.Module] = []
        for published, count in _VGG_STAGES:
            for _ in range(count):
                layers += [*conv_and_norm(planes, planes := self.planes(published), 3, dims=1)]
                layers.append(nn.ReLU(inplace=True))
            layers.append(nn.MaxPool1d(2, ceil_mode=True))
        layers.append(_MeanOverTime())
        for _ in range(2):  # The embedding is the third.
            layers += [nn.Linear(planes, planes := self.planes(_VGG_HIDDEN)), nn.ReLU(inplace=True)]
        return nn.Sequential(*layers), planes


class ResNet18(Backbone):
    """ResNet-18 (He et al. 2016) along time: 4 stages of 2 blocks, of 64 to 512 feature maps."""

    def trunk(self, planes: int) -> tuple[nn.Module, int]:
        trunk = ResNet(18, planes, self.planes(64), dims=1)
        return trunk, trunk.width


class ConvNext(Backbone):
    """ConvNeXt-T (Liu et al. 2022) along time: 3, 3, 9 and 3 blocks, of 96 to 768 feature maps."""

    def trunk(self, planes: int) -> tuple[nn.Module, int]:
        layers: list[nn.Module] = []
        for stage, (published, count) in enumerate(_CONVNEXT_STAGES):
            out = self.planes(published)
            if stage:
                layers += [nn.LayerNorm(planes), _PatchEmbedding(planes, out, 2)]
            else:
                layers += [_PatchEmbedding(planes, out, 4), nn.LayerNorm(out)]
            layers += [_ConvNextBlock(planes := out) for _ in range(count)]
        return _ConvNextTrunk(nn.Sequential(*layers), planes), planes


class _ConvNextTrunk(nn.Module):
    """Maps (batch, planes, time) to (batch, planes), by layers that take (batch, time, planes)."""

    def __init__(self, layers: nn.Module, planes: int) -> None:
        super().__init__()
        self.layers, self.norm = layers, nn.LayerNorm(planes)

    def forward(self, planes: Tensor) -> Tensor:
        return self.norm(self.layers(planes.transpose(1, 2)).mean(dim=1))


class _PatchEmbedding(nn.Conv1d):
    def __init__(self, planes: int, out: int, size: int) -> None:
        super().__init__(planes, out, size, size)

    def forward(self, steps: Tensor) -> Tensor:
        padded = functional.pad(steps.transpose(1, 2), (0, -steps.shape[1] % self.stride[0]))
        return super().forward(padded).transpose(1, 2)


class _ConvNextBlock(nn.Module):
    def __init__(self, planes: int) -> None:
        super().__init__()
        self.spread = nn.Conv1d(planes, planes, 7, padding=3, groups=planes)
        self.mix = nn.Sequential(
            nn.LayerNorm(planes),
            nn.Linear(planes, 4 * planes),
            nn.GELU(),
            nn.Linear(4 * planes, planes),
        )
        self.scale = nn.Parameter(torch.full((planes,), _CONVNEXT_LAYER_SCALE))

    def forward(self, steps: Tensor) -> Tensor:
        return steps + self.scale * self.mix(self.spread(steps.transpose(1, 2)).transpose(1, 2))


class DenseNet169(Backbone):
    """DenseNet-169 (Huang et al. 2017) along time.

    Its blocks have 6, 12, 32 and 32 layers, and each layer adds 32 feature maps.
    """

    def trunk(self, planes: int) -> tuple[nn.Module, int]:
        growth = self.planes(_DENSENET_GROWTH)
        layers = [*conv_and_norm(planes, planes := 2 * growth, 7, 2, dims=1), nn.ReLU()]
        layers.append(nn.MaxPool1d(3, 2, 1))
        for block, count in enumerate(_DENSENET_BLOCKS):
            if block:
                layers += _norm_relu_conv(planes, planes := planes // 2, 1)
                layers.append(nn.AvgPool1d(2, ceil_mode=True))
            layers += [_DenseLayer(planes + at * growth, growth) for at in range(count)]
            planes += count * growth
        return nn.Sequential(*layers, nn.BatchNorm1d(planes), nn.ReLU(), _MeanOverTime()), planes


def _norm_relu_conv(planes: int, out: int, size: int) -> list[nn.Module]:
    mix = nn.Conv1d(planes, out, size, padding=size // 2, bias=False)
    return [nn.BatchNorm1d(planes), nn.ReLU(inplace=True), mix]


class _DenseLayer(nn.Sequential):
    def __init__(self, planes: int, growth: int) -> None:
        super().__init__(
            *_norm_relu_conv(planes, 4 * growth, 1), *_norm_relu_conv(4 * growth, growth, 3)
        )

    def forward(self, planes: Tensor) -> Tensor:
        return torch.cat([planes, super().forward(planes)], dim=1)


class HrNet30(Backbone):
    """HRNet-W30-C (Wang et al. 2020) along time.

    It has 8 modules on up to four streams, with 30 to 240 feature maps. Each stream has its own
    resolution, and every module exchanges information between them.
    """

    def trunk(self, planes: int) -> tuple[nn.Module, int]:
        return _HrNet(self, planes), self.planes(_HRNET_FINAL)


def _conv_norm_relu(
    planes: int, out: int, size: int, stride: int = 1, *, relu: bool = True
) -> nn.Module:
    return nn.Sequential(
        *conv_and_norm(planes, out, size, stride, 1), *[nn.ReLU(inplace=True)] * relu
    )


def _damped(block: BasicBlock | Bottleneck) -> nn.Module:
    """Start a block's residual branch small, or over a hundred make early training erratic."""
    *_, last = (one for name, one in block.named_children() if name.startswith("bn"))
    nn.init.constant_(last.get_parameter("weight"), 0.1)
    return block


def _exchange(widths: Sequence[int], source: int, target: int) -> nn.Module:
    """Return the layers that carry the stream `source` into the stream `target`."""
    planes, out = widths[source], widths[target]
    if source >= target:
        return _conv_norm_relu(planes, out, 1, relu=False) if source > target else nn.Identity()
    halvings = [_conv_norm_relu(planes, planes, 3, 2) for _ in range(target - source - 1)]
    return nn.Sequential(*halvings, _conv_norm_relu(planes, out, 3, 2, relu=False))


class _HrNetModule(nn.Module):
    def __init__(self, widths: Sequence[int]) -> None:
        super().__init__()
        self.streams = nn.ModuleList(
            nn.Sequential(*(_damped(BasicBlock(own, own, 1, 1)) for _ in range(_HRNET_BLOCKS)))
            for own in widths
        )
        every = range(len(widths))
        self.exchanges = nn.ModuleList(_exchange(widths, a, b) for b in every for a in every)

    def forward(self, streams: list[Tensor]) -> list[Tensor]:
        streams = [blocks(own) for blocks, own in zip(self.streams, streams, strict=True)]
        exchanges, fused = iter(self.exchanges), []
        for target in streams:
            first, *rest = (_resized_like(next(exchanges)(own), target) for own in streams)
            fused.append(sum(rest, first).relu())
        return fused


def _resized_like(planes: Tensor, like: Tensor) -> Tensor:
    length = like.shape[2]
    return planes if planes.shape[2] == length else functional.interpolate(planes, length)


class _HrNet(nn.Module):
    def __init__(self, options: HrNet30, planes: int) -> None:
        super().__init__()
        stem, widths = options.planes(64), [options.planes(own) for own in _HRNET_STREAMS]
        self.stem = nn.Sequential(
            _conv_norm_relu(planes, stem, 3, 2), _conv_norm_relu(stem, stem, 3, 2)
        )
        for planes in (stem, *[4 * stem] * (_HRNET_BLOCKS - 1)):
            self.stem.append(_damped(Bottleneck(planes, stem, 1, 1)))
        self.first = _conv_norm_relu(4 * stem, widths[0], 3)
        sources = [4 * stem, *widths[1:-1]]
        self.branchings = nn.ModuleList(
            _conv_norm_relu(*pair, 3, 2) for pair in zip(sources, widths[1:], strict=True)
        )
        self.stages = nn.ModuleList(
            nn.Sequential(*(_HrNetModule(widths[: stage + 2]) for _ in range(count)))
            for stage, count in enumerate(_HRNET_MODULES)
        )
        heads = [options.planes(own) for own in _HRNET_HEAD]
        self.widenings = nn.ModuleList(
            Bottleneck(*pair, 1, 1) for pair in zip(widths, heads, strict=True)
        )
        self.halvings = nn.ModuleList(
            _conv_norm_relu(4 * a, 4 * b, 3, 2) for a, b in pairwise(heads)
        )
        self.final = _conv_norm_relu(4 * heads[-1], options.planes(_HRNET_FINAL), 1)

    def forward(self, planes: Tensor) -> Tensor:
        coarsest = self.stem(planes)
        streams = [self.first(coarsest)]
        for branch, stage in zip(self.branchings, self.stages, strict=True):
            streams = stage([*streams, branch(coarsest)])
            coarsest = streams[-1]
        found, *rest = (widen(own) for widen, own in zip(self.widenings, streams, strict=True))
        for halve, own in zip(self.halvings, rest, strict=True):
            found = own + halve(found)
        return self.final(found).mean(dim=2)
