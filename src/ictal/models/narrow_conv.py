"""A convolution that stays quick with few planes."""

import math

import torch
from torch import Tensor, nn
from torch.nn import functional

_LANES = 16


class NarrowConv(nn.Conv2d):
    """A 1 × `kernel` convolution with same padding, and then a ReLU.

    A processor's vector units need some 16 planes to work on. With fewer, neighbouring positions
    are folded into the planes, and the kernel is laid out to match. The result is the same.
    """

    def __init__(self, inputs: int, planes: int, kernel: int) -> None:
        super().__init__(inputs, planes, (1, kernel), padding=(0, kernel // 2))
        nn.init.kaiming_normal_(self.weight, nonlinearity="relu")

    def forward(self, image: Tensor) -> Tensor:
        batch, _, rows, length = image.shape
        folds = range(max(1, _LANES // self.out_channels), 0, -1)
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
