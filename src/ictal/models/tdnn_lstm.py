"""The TDNN-LSTM of Thyagachandran et al. (2020), with the dense head of their paper.

The network encodes each frame and averages over time, so overlapping windows can reuse the same
encodings. It departs from the authors' in having no padding: a window brings 6 real frames of
context on each side.
"""

from abc import ABC, abstractmethod
from typing import Annotated

import numpy as np
import torch
from pydantic import Field
from torch import Tensor, nn
from torch.nn import functional

from ictal.features.preprocessing import Frames
from ictal.models.base import InputSpec, Spans, finite
from ictal.models.network import Network
from ictal.models.scaled import ScaledNetwork

_BLOCK_FRAMES = 512
_TAPS = (3, 5, 1)
_DILATION = 2
_DENSE_UNITS = 32
_SIGMOID_GAIN = 4


class _AveragingModule(nn.Module, ABC):
    """A module that encodes each frame, averages over a window, and classifies the average."""

    @abstractmethod
    def encode(self, frames: Tensor) -> Tensor:
        """Map (frames, channels, features) to (frames - 2 × context, channels, width)."""

    @abstractmethod
    def decide(self, means: Tensor) -> Tensor:
        """Map averaged encodings, shape (batch, channels, width), to logits, (batch, classes)."""


class _SlidingNetwork(ScaledNetwork):
    """The predictor of an averaging module, which scores windows or every frame of a segment.

    A window includes its context frames. One that is shorter than the rest of its batch is padded
    with NaN.
    """

    body: _AveragingModule

    def __init__(self, body: _AveragingModule, spec: InputSpec, spans: Spans) -> None:
        super().__init__(body, spec)
        self._spans, self._extra = spans, 2 * spans.context

    def logits(self, windows: Tensor) -> Tensor:
        real = ~windows[..., 0].isnan().all(dim=2)
        real |= ~real.any(dim=1, keepdim=True)
        own = [
            self._repeated_to_fit(window[kept]) for window, kept in zip(windows, real, strict=True)
        ]
        # End to end, they make one call. The codes that straddle two windows are left out.
        codes = self._encode(torch.cat(own))
        sizes = [size for frames in own for size in (len(frames) - self._extra, self._extra)]
        means = [part.mean(dim=0) for part in codes.split(sizes[:-1])[::2]]
        return self.body.decide(torch.stack(means))

    @torch.no_grad()
    def slide(self, frames: Frames, start: int, stop: int) -> np.ndarray:
        """Score the frames `start:stop` of one segment, as `FrameScorer` describes.

        A frame's score is the mean over the windows of each length that are centred on it. A window
        is shifted where it would leave the segment, and cut where the segment is shorter. Each
        frame is encoded once. Running sums restart in each block, so no rounding error builds up.
        """
        self.eval()
        count = max(stop - start - self._extra, 1)
        lengths = np.minimum(self._spans.lengths, count)[:, None]
        out, codes, done = np.empty(stop - start, np.float32), self.mean.new_empty(0), 0
        for first in range(0, len(out), _BLOCK_FRAMES):
            middles = np.arange(first, min(first + _BLOCK_FRAMES, len(out))) - self._spans.context
            lows = np.clip(middles - lengths // 2, 0, count - lengths)
            low, high = int(lows.min()), int((lows + lengths).max())
            codes = codes[len(codes) - (done - low) :]
            if high > done:
                new = self.tensor(frames[start + done : min(start + high + self._extra, stop)])
                codes, done = torch.cat([codes, self._encode(self._repeated_to_fit(new))]), high
            sums = torch.cat([torch.zeros_like(codes[:1]), codes.cumsum(dim=0)])
            scores = []
            for own, length in zip(lows - low, lengths[:, 0].tolist(), strict=True):
                a, b = own[0], own[-1] + 1
                logits = self.body.decide((sums[a + length : b + length] - sums[a:b]) / length)
                scores.append(logits.softmax(dim=1)[:, 1].cpu().numpy()[own - a])
            out[first : first + _BLOCK_FRAMES] = np.mean(scores, axis=0)
        return finite(out)

    def _encode(self, frames: Tensor) -> Tensor:
        return self.body.encode(*self.inputs(frames))

    def _repeated_to_fit(self, frames: Tensor) -> Tensor:
        """Repeat frames that are too few to give one encoding."""
        if len(frames) > self._extra:
            return frames
        return frames[torch.arange(self._extra + 1) % len(frames)]


class TdnnLstm(Network):
    """The TDNN-LSTM of Thyagachandran et al. (2020).

    Each channel passes through the same three time-delay layers and is averaged over time. An LSTM
    then runs across the channels. In detection it scores every frame, and each second gets the mean
    score of its frames.
    """

    width: int = Field(256, ge=1)
    """The number of units in each time-delay layer."""
    hidden: int = Field(128, ge=1)
    """The number of hidden units in the LSTM."""
    dropout: float = Field(0.2, ge=0, lt=1)
    """The dropout probability between the two dense layers."""
    lengths: tuple[Annotated[float, Field(gt=0, le=1)], ...] = Field((0.5, 0.75, 1), min_length=1)
    """Window lengths, as fractions of `window_s`. It trains on windows of each length, and averages
    their scores."""

    def spans(self, spec: InputSpec) -> Spans:
        lengths = {max(1, round(fraction * spec.frames)) for fraction in self.lengths}
        return Spans(tuple(sorted(lengths)), sum(_DILATION * (taps // 2) for taps in _TAPS))

    def build(self, spec: InputSpec) -> _AveragingModule:
        return _TdnnLstm(self, spec)

    def scaled(self, spec: InputSpec) -> _SlidingNetwork:
        return _SlidingNetwork(self.build(spec), spec, self.spans(spec))


class _TdnnLstm(_AveragingModule):
    def __init__(self, options: TdnnLstm, spec: InputSpec) -> None:
        super().__init__()
        sizes = zip((spec.features, options.width, options.width), _TAPS, strict=True)
        self.delays = nn.ModuleList(_sigmoid_layer(size * n, options.width) for size, n in sizes)
        # torch's LSTM has two biases or none. A constant input gives it one.
        self.lstm = nn.LSTM(options.width + 1, options.hidden, bias=False)
        self.head = nn.Sequential(
            _sigmoid_layer(options.hidden, _DENSE_UNITS),
            nn.Dropout(options.dropout),
            _sigmoid_layer(_DENSE_UNITS, _DENSE_UNITS),
            nn.Linear(_DENSE_UNITS, spec.classes),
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
    """Return a dense sigmoid layer, with Glorot's initialisation for the sigmoid's slope of 1/4.

    Each row of weights starts with a sum of 0, since the outputs of sigmoids lie around 1/2.
    """
    linear = nn.Linear(inputs, outputs)
    with torch.no_grad():
        nn.init.xavier_uniform_(linear.weight, _SIGMOID_GAIN)
        linear.weight -= linear.weight.mean(dim=1, keepdim=True)
    return nn.Sequential(linear, nn.Sigmoid())
