"""A network that scores each channel and then pools them, so it takes any set of channels."""

import numpy as np
import torch
from pydantic import Field
from torch import Tensor, nn

from ictal.models.base import InputSpec
from ictal.models.network import Network, ScaledNetwork


class ChannelSet(Network):
    """Scores each channel from its own frames and the head's mean, then takes a soft maximum.

    It sees a window's frames only as their mean and spread, so their order tells it nothing.
    """

    hidden: int = Field(32, ge=1)
    """The units in each of its two layers."""
    dropout: float = Field(0.2, ge=0, lt=1)
    """Applied between them."""

    def build(self, spec: InputSpec) -> nn.Module:
        return _ChannelSet(self, spec)

    def scaled(self, spec: InputSpec) -> ScaledNetwork:
        return _Sharing(self.build(spec), spec)


class _ChannelSet(nn.Module):
    TAKES_UNSCALED = True

    def __init__(self, options: ChannelSet, spec: InputSpec) -> None:
        super().__init__()
        self.frame, self.dropout = nn.Linear(spec.features, options.hidden), options.dropout
        self.own = nn.Linear(2 * options.hidden, options.hidden)
        self.around = nn.Linear(2 * options.hidden, options.hidden, bias=False)
        self.score = nn.Linear(options.hidden, spec.logits)

    def by_channel(self, windows: Tensor, unscaled: Tensor) -> Tensor:
        """Return (batch, channels, logits), whose log-sum-exp over channels is the output."""
        present = ~unscaled[..., :1].isnan()
        present |= ~present.any(dim=(1, 2), keepdim=True)
        over_time = present / present.sum(dim=1, keepdim=True).clamp(min=1)
        codes = self.frame(windows).relu()
        means = (codes * over_time).sum(dim=1, keepdim=True)
        spreads = ((codes - means).abs() * over_time).sum(dim=1)
        own = nn.functional.dropout(
            torch.cat([means[:, 0], spreads], 2), self.dropout, self.training
        )
        weights = present.any(dim=1) / present.any(dim=1).sum(dim=1, keepdim=True)
        around = self.around((own * weights).sum(dim=1, keepdim=True))
        return self.score((self.own(own) + around).relu()).float() + weights.log()

    def forward(self, windows: Tensor, unscaled: Tensor) -> Tensor:
        return self.by_channel(windows, unscaled).logsumexp(dim=1)


class _Sharing(ScaledNetwork):
    body: _ChannelSet

    @torch.no_grad()
    def predict_shares(self, windows: np.ndarray) -> np.ndarray:
        """A channel's share is its part of the odds of a seizure."""
        self.eval()
        found = self.body.by_channel(*self.inputs(self.tensor(windows)))[..., 0]
        score = found.logsumexp(dim=1, keepdim=True).sigmoid()
        return torch.cat([score, found.softmax(dim=1)], dim=1).cpu().numpy()
