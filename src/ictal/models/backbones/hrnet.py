"""HRNet-W30-C (Wang et al. 2020): streams at four resolutions, which keep exchanging planes."""

from collections.abc import Sequence
from itertools import pairwise

from torch import Tensor, nn
from torch.nn import functional

from ictal.models.backbones.base import Backbone
from ictal.models.resnet import Basic, Bottleneck, convolution

_STREAMS = (30, 60, 120, 240)
_MODULES = (1, 4, 3)
"""In the stages of two, three and four streams."""
_BLOCKS = 4
_HEAD = (32, 64, 128, 256)
_FINAL = 2048


class HrNet30(Backbone):
    """HRNet-W30-C along time: 8 modules on up to four streams, of 30 to 240 planes."""

    def trunk(self, planes: int) -> tuple[nn.Module, int]:
        return _HrNet(self, planes), self.planes(_FINAL)


def _unit(planes: int, out: int, size: int, stride: int = 1, *, relu: bool = True) -> nn.Module:
    return nn.Sequential(
        *convolution(planes, out, size, stride, 1), *[nn.ReLU(inplace=True)] * relu
    )


def _damped(block: Basic | Bottleneck) -> nn.Module:
    """Start a residual branch small, or over a hundred of them make the first steps erratic."""
    *_, last = (one for name, one in block.named_children() if name.startswith("bn"))
    nn.init.constant_(last.get_parameter("weight"), 0.1)
    return block


def _exchange(widths: Sequence[int], source: int, target: int) -> nn.Module:
    planes, out = widths[source], widths[target]
    if source >= target:
        return _unit(planes, out, 1, relu=False) if source > target else nn.Identity()
    halvings = [_unit(planes, planes, 3, 2) for _ in range(target - source - 1)]
    return nn.Sequential(*halvings, _unit(planes, out, 3, 2, relu=False))


class _Module(nn.Module):
    def __init__(self, widths: Sequence[int]) -> None:
        super().__init__()
        self.streams = nn.ModuleList(
            nn.Sequential(*(_damped(Basic(own, own, 1, 1)) for _ in range(_BLOCKS)))
            for own in widths
        )
        every = range(len(widths))
        self.exchanges = nn.ModuleList(_exchange(widths, a, b) for b in every for a in every)

    def forward(self, streams: list[Tensor]) -> list[Tensor]:
        streams = [blocks(own) for blocks, own in zip(self.streams, streams, strict=True)]
        exchanges, fused = iter(self.exchanges), []
        for target in streams:
            first, *rest = (_stretched(next(exchanges)(own), target) for own in streams)
            fused.append(sum(rest, first).relu())
        return fused


def _stretched(planes: Tensor, like: Tensor) -> Tensor:
    length = like.shape[2]
    return planes if planes.shape[2] == length else functional.interpolate(planes, length)


class _HrNet(nn.Module):
    def __init__(self, options: HrNet30, planes: int) -> None:
        super().__init__()
        stem, widths = options.planes(64), [options.planes(own) for own in _STREAMS]
        self.stem = nn.Sequential(_unit(planes, stem, 3, 2), _unit(stem, stem, 3, 2))
        for planes in (stem, *[4 * stem] * (_BLOCKS - 1)):
            self.stem.append(_damped(Bottleneck(planes, stem, 1, 1)))
        self.first = _unit(4 * stem, widths[0], 3)
        sources = [4 * stem, *widths[1:-1]]
        self.branchings = nn.ModuleList(
            _unit(*pair, 3, 2) for pair in zip(sources, widths[1:], strict=True)
        )
        self.stages = nn.ModuleList(
            nn.Sequential(*(_Module(widths[: stage + 2]) for _ in range(count)))
            for stage, count in enumerate(_MODULES)
        )
        heads = [options.planes(own) for own in _HEAD]
        self.widenings = nn.ModuleList(
            Bottleneck(*pair, 1, 1) for pair in zip(widths, heads, strict=True)
        )
        self.halvings = nn.ModuleList(_unit(4 * a, 4 * b, 3, 2) for a, b in pairwise(heads))
        self.final = _unit(4 * heads[-1], options.planes(_FINAL), 1)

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
