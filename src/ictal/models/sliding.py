"""Networks that average over time, so that all of a recording's windows can share their work."""

from abc import ABC, abstractmethod

import numpy as np
import torch
from torch import Tensor, nn

from ictal.features.frontend import Frames
from ictal.models.base import InputSpec, Spans, finite
from ictal.models.network import ScaledNetwork

_BLOCK = 512


class Averaging(nn.Module, ABC):
    """Encodes each frame, takes the mean over a window, and decides from that."""

    @abstractmethod
    def encode(self, frames: Tensor) -> Tensor:
        """Map (frames, channels, features) to codes for all but the context at each end."""

    @abstractmethod
    def decide(self, means: Tensor) -> Tensor:
        """Map (batch, channels, width) to logits."""


class SlidingNetwork(ScaledNetwork):
    """A window holds its context too. One that is shorter than others is padded with NaN."""

    body: Averaging

    def __init__(self, body: Averaging, spec: InputSpec, spans: Spans) -> None:
        super().__init__(body, spec)
        self._spans, self._extra = spans, 2 * spans.context

    def logits(self, windows: Tensor) -> Tensor:
        real = ~windows[..., 0].isnan().all(dim=2)
        real |= ~real.any(dim=1, keepdim=True)
        own = [self._enough(window[kept]) for window, kept in zip(windows, real, strict=True)]
        # End to end, they make one call. The codes that straddle two windows are left out.
        codes = self._encode(torch.cat(own))
        sizes = [size for frames in own for size in (len(frames) - self._extra, self._extra)]
        means = [part.mean(dim=0) for part in codes.split(sizes[:-1])[::2]]
        return self.body.decide(torch.stack(means))

    @torch.no_grad()
    def slide(self, frames: Frames, start: int, stop: int) -> np.ndarray:
        """Score each frame of one segment, by the mean over the windows that are centred on it.

        A window is shifted where it would leave the segment, and cut where the segment is shorter.
        Each frame is encoded once. Running sums restart in each block, so no error builds up.
        """
        self.eval()
        count = max(stop - start - self._extra, 1)
        lengths = np.minimum(self._spans.lengths, count)[:, None]
        out, codes, done = np.empty(stop - start, np.float32), self.mean.new_empty(0), 0
        for first in range(0, len(out), _BLOCK):
            middles = np.arange(first, min(first + _BLOCK, len(out))) - self._spans.context
            lows = np.clip(middles - lengths // 2, 0, count - lengths)
            low, high = int(lows.min()), int((lows + lengths).max())
            codes = codes[len(codes) - (done - low) :]
            if high > done:
                new = self.tensor(frames[start + done : min(start + high + self._extra, stop)])
                codes, done = torch.cat([codes, self._encode(self._enough(new))]), high
            sums = torch.cat([torch.zeros_like(codes[:1]), codes.cumsum(dim=0)])
            scores = []
            for own, length in zip(lows - low, lengths[:, 0].tolist(), strict=True):
                a, b = own[0], own[-1] + 1
                logits = self.body.decide((sums[a + length : b + length] - sums[a:b]) / length)
                scores.append(logits.softmax(dim=1)[:, 1].cpu().numpy()[own - a])
            out[first : first + _BLOCK] = np.mean(scores, axis=0)
        return finite(out)

    def _encode(self, frames: Tensor) -> Tensor:
        return self.body.encode(*self.inputs(frames))

    def _enough(self, frames: Tensor) -> Tensor:
        """Frames that are too few for one code go round again."""
        if len(frames) > self._extra:
            return frames
        return frames[torch.arange(self._extra + 1) % len(frames)]
