"""The residual network of He et al. (2016), with the tensor names that published weights use."""

from collections.abc import Sequence

from torch import Tensor, nn
from torch.nn import functional

_STEM = 64
_EXPANSION = 4


class _Bottleneck(nn.Module):
    def __init__(self, planes: int, width: int, stride: int) -> None:
        super().__init__()
        out = _EXPANSION * width
        self.conv1, self.bn1 = _convolution(planes, width, 1)
        self.conv2, self.bn2 = _convolution(width, width, 3, stride)
        self.conv3, self.bn3 = _convolution(width, out, 1)
        changes = stride > 1 or planes != out
        self.downsample = nn.Sequential(*(_convolution(planes, out, 1, stride) if changes else ()))

    def forward(self, planes: Tensor) -> Tensor:
        found = self.bn1(self.conv1(planes)).relu_()
        found = self.bn2(self.conv2(found)).relu_()
        return (self.bn3(self.conv3(found)) + self.downsample(planes)).relu_()


def _convolution(planes: int, out: int, size: int, stride: int = 1) -> tuple[nn.Module, nn.Module]:
    return nn.Conv2d(planes, out, size, stride, size // 2, bias=False), nn.BatchNorm2d(out)


class ResNet(nn.Module):
    """Maps (batch, 3, height, width) pictures to (batch, `width`). It has no last layer."""

    def __init__(self, blocks: Sequence[int]) -> None:
        super().__init__()
        self.conv1, self.bn1 = _convolution(3, _STEM, 7, 2)
        self.width, self._stages = _STEM, []
        for stage, count in enumerate(blocks):
            layer, width = nn.Sequential(), _STEM * 2**stage
            for block in range(count):
                layer.append(_Bottleneck(self.width, width, 2 if stage and not block else 1))
                self.width = _EXPANSION * width
            self.add_module(f"layer{stage + 1}", layer)
            self._stages.append(layer)

    def forward(self, pictures: Tensor) -> Tensor:
        planes = functional.max_pool2d(self.bn1(self.conv1(pictures)).relu_(), 3, 2, 1)
        for stage in self._stages:
            planes = stage(planes)
        return planes.mean(dim=(2, 3))
