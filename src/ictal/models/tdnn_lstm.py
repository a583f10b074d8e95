"""The TDNN-LSTM of Thyagachandran et al. (2020), with the dense head of their paper.

It departs from theirs in having no padding: a window brings 6 real frames of context on each side.
"""

from typing import Annotated

import torch
from pydantic import Field
from torch import Tensor, nn
from torch.nn import functional

from ictal.models.base import InputSpec, Spans
from ictal.models.network import Network
from ictal.models.sliding import Averaging, SlidingNetwork

_TAPS = (3, 5, 1)
_DILATION = 2
_DENSE = 32
_SIGMOID_GAIN = 4


class TdnnLstm(Network):
    """Three time-delay layers for all channels, a mean over time, and an LSTM across channels.

    In detection it scores every frame, and each second gets the mean of its frames.
    """

    width: int = Field(256, ge=1)
    """The units in each time-delay layer."""
    hidden: int = Field(128, ge=1)
    """The LSTM's units."""
    dropout: float = Field(0.2, ge=0, lt=1)
    """Applied between the two dense layers."""
    lengths: tuple[Annotated[float, Field(gt=0, le=1)], ...] = Field((0.5, 0.75, 1), min_length=1)
    """As shares of `window_s`. It trains on windows of each length, and averages their scores."""

    def spans(self, spec: InputSpec) -> Spans:
        lengths = {max(1, round(share * spec.frames)) for share in self.lengths}
        return Spans(tuple(sorted(lengths)), sum(_DILATION * (taps // 2) for taps in _TAPS))

    def build(self, spec: InputSpec) -> Averaging:
        return _TdnnLstm(self, spec)

    def scaled(self, spec: InputSpec) -> SlidingNetwork:
        return SlidingNetwork(self.build(spec), spec, self.spans(spec))


class _TdnnLstm(Averaging):
    def __init__(self, options: TdnnLstm, spec: InputSpec) -> None:
        super().__init__()
        sizes = zip((spec.features, options.width, options.width), _TAPS, strict=True)
        self.delays = nn.ModuleList(_sigmoid_layer(size * n, options.width) for size, n in sizes)
        # torch's LSTM has two biases or none. A constant input gives it one.
        self.lstm = nn.LSTM(options.width + 1, options.hidden, bias=False)
        self.head = nn.Sequential(
            _sigmoid_layer(options.hidden, _DENSE),
            nn.Dropout(options.dropout),
            _sigmoid_layer(_DENSE, _DENSE),
            nn.Linear(_DENSE, spec.classes),
        )

    def encode(self, frames: Tensor) -> Tensor:
        for layer, taps in zip(self.delays, _TAPS, strict=True):
            count = len(frames) - _DILATION * (taps - 1)
            delayed = [frames[tap * _DILATION :][:count] for tap in range(taps)]
            frames = layer(torch.cat(delayed, dim=2) if taps > 1 else frames)
        return frames

    def decide(self, means: Tensor) -> Tensor:
        return self.head(self.lstm(functional.pad(means.transpose(0, 1), (0, 1), value=1))[0][-1])


def _sigmoid_layer(inputs: int, outputs: int) -> nn.Module:
    """Glorot's start, for a slope of a quarter. Rows sum to 0, since sigmoids lie around a half."""
    linear = nn.Linear(inputs, outputs)
    with torch.no_grad():
        nn.init.xavier_uniform_(linear.weight, _SIGMOID_GAIN)
        linear.weight -= linear.weight.mean(dim=1, keepdim=True)
    return nn.Sequential(linear, nn.Sigmoid())
