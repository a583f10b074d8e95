"""The residual network of He et al. (2016), with the tensor names that published weights use."""

from collections.abc import Sequence

from torch import Tensor, nn
from torch.nn import functional


class _Basic(nn.Module):
    def __init__(self, planes: int, width: int, stride: int) -> None:
        super().__init__()
        self.out = width
        self.conv1, self.bn1 = _convolution(planes, width, 3, stride)
        self.conv2, self.bn2 = _convolution(width, width, 3)
        self.downsample = _shortcut(planes, self.out, stride)

    def forward(self, planes: Tensor) -> Tensor:
        found = self.bn1(self.conv1(planes)).relu_()
        return (self.bn2(self.conv2(found)) + self.downsample(planes)).relu_()


class _Bottleneck(nn.Module):
    def __init__(self, planes: int, width: int, stride: int) -> None:
        super().__init__()
        self.out = 4 * width
        self.conv1, self.bn1 = _convolution(planes, width, 1)
        self.conv2, self.bn2 = _convolution(width, width, 3, stride)
        self.conv3, self.bn3 = _convolution(width, self.out, 1)
        self.downsample = _shortcut(planes, self.out, stride)

    def forward(self, planes: Tensor) -> Tensor:
        found = self.bn1(self.conv1(planes)).relu_()
        found = self.bn2(self.conv2(found)).relu_()
        return (self.bn3(self.conv3(found)) + self.downsample(planes)).relu_()


def _convolution(planes: int, out: int, size: int, stride: int = 1) -> tuple[nn.Module, nn.Module]:
    return nn.Conv2d(planes, out, size, stride, size // 2, bias=False), nn.BatchNorm2d(out)


def _shortcut(planes: int, out: int, stride: int) -> nn.Module:
    changes = stride > 1 or planes != out
    return nn.Sequential(*(_convolution(planes, out, 1, stride) if changes else ()))


_DEPTHS: dict[int, tuple[type[_Basic | _Bottleneck], Sequence[int]]] = {
    18: (_Basic, (2, 2, 2, 2)),
    50: (_Bottleneck, (3, 4, 6, 3)),
}


class ResNet(nn.Module):
    """Maps (batch, planes, height, width) pictures to (batch, `width`). It has no last layer."""

    def __init__(self, depth: int, planes: int = 3, stem: int = 64) -> None:
        super().__init__()
        kind, blocks = _DEPTHS[depth]
        self.conv1, self.bn1 = _convolution(planes, stem, 7, 2)
        self.width, self._stages = stem, []
        for stage, count in enumerate(blocks):
            layer = nn.Sequential()
            for at in range(count):
                block = kind(self.width, stem * 2**stage, 2 if stage and not at else 1)
                layer.append(block)
                self.width = block.out
            self.add_module(f"layer{stage + 1}", layer)
            self._stages.append(layer)

    def forward(self, pictures: Tensor) -> Tensor:
        planes = functional.max_pool2d(self.bn1(self.conv1(pictures)).relu_(), 3, 2, 1)
        for stage in self._stages:
            planes = stage(planes)
        return planes.mean(dim=(2, 3))
