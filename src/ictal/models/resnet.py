"""The residual network of He et al. (2016), with the tensor names that published weights use."""

from collections.abc import Sequence

from torch import Tensor, nn


class Basic(nn.Module):
    def __init__(self, planes: int, width: int, stride: int, dims: int) -> None:
        super().__init__()
        self.out = width
        self.conv1, self.bn1 = convolution(planes, width, 3, stride, dims)
        self.conv2, self.bn2 = convolution(width, width, 3, 1, dims)
        self.downsample = _shortcut(planes, self.out, stride, dims)

    def forward(self, planes: Tensor) -> Tensor:
        found = self.bn1(self.conv1(planes)).relu_()
        return (self.bn2(self.conv2(found)) + self.downsample(planes)).relu_()


class Bottleneck(nn.Module):
    def __init__(self, planes: int, width: int, stride: int, dims: int) -> None:
        super().__init__()
        self.out = 4 * width
        self.conv1, self.bn1 = convolution(planes, width, 1, 1, dims)
        self.conv2, self.bn2 = convolution(width, width, 3, stride, dims)
        self.conv3, self.bn3 = convolution(width, self.out, 1, 1, dims)
        self.downsample = _shortcut(planes, self.out, stride, dims)

    def forward(self, planes: Tensor) -> Tensor:
        found = self.bn1(self.conv1(planes)).relu_()
        found = self.bn2(self.conv2(found)).relu_()
        return (self.bn3(self.conv3(found)) + self.downsample(planes)).relu_()


def convolution(
    planes: int, out: int, size: int, stride: int = 1, dims: int = 2
) -> tuple[nn.Module, nn.Module]:
    """A convolution that keeps the size, but for its stride, and the normalisation after it."""
    mix, norm = (nn.Conv1d, nn.BatchNorm1d) if dims == 1 else (nn.Conv2d, nn.BatchNorm2d)
    return mix(planes, out, size, stride, size // 2, bias=False), norm(out)


def _shortcut(planes: int, out: int, stride: int, dims: int) -> nn.Module:
    changes = stride > 1 or planes != out
    return nn.Sequential(*(convolution(planes, out, 1, stride, dims) if changes else ()))


_DEPTHS: dict[int, tuple[type[Basic | Bottleneck], Sequence[int]]] = {
    18: (Basic, (2, 2, 2, 2)),
    50: (Bottleneck, (3, 4, 6, 3)),
}


class ResNet(nn.Module):
    """Maps pictures, or with one of `dims` signals, to (batch, `width`). It has no last layer."""

    def __init__(self, depth: int, planes: int = 3, stem: int = 64, dims: int = 2) -> None:
        super().__init__()
        kind, blocks = _DEPTHS[depth]
        self.conv1, self.bn1 = convolution(planes, stem, 7, 2, dims)
        self.pool = (nn.MaxPool1d if dims == 1 else nn.MaxPool2d)(3, 2, 1)
        self.width, self._stages = stem, []
        for stage, count in enumerate(blocks):
            layer = nn.Sequential()
            for at in range(count):
                block = kind(self.width, stem * 2**stage, 2 if stage and not at else 1, dims)
                layer.append(block)
                self.width = block.out
            self.add_module(f"layer{stage + 1}", layer)
            self._stages.append(layer)

    def forward(self, pictures: Tensor) -> Tensor:
        planes = self.pool(self.bn1(self.conv1(pictures)).relu_())
        for stage in self._stages:
            planes = stage(planes)
        return planes.mean(dim=tuple(range(2, planes.dim())))
