"""A network that scores each channel and then pools them, so it takes any set of channels."""

import numpy as np
import torch
from pydantic import Field
from torch import Tensor, nn

from ictal.models.base import InputSpec
from ictal.models.network import Network, ScaledNetwork


class ChannelSet(Network):
    """Scores each channel, and pools the scores by a soft maximum, so it takes any set of channels.

    A channel is scored from its own frames and from the mean over all channels. It sees a window's
    frames only through their mean and spread, so their order does not matter.
    """

    hidden: int = Field(32, ge=1)
    """The number of units in each of the two hidden layers."""
    dropout: float = Field(0.2, ge=0, lt=1)
    """The dropout probability between the two hidden layers."""

    def build(self, spec: InputSpec) -> nn.Module:
        return _ChannelSet(self, spec)

    def scaled(self, spec: InputSpec) -> ScaledNetwork:
        return _ContributingNetwork(self.build(spec), spec)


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


class _ContributingNetwork(ScaledNetwork):
    body: _ChannelSet

    @torch.no_grad()
    def predict_contributions(self, windows: np.ndarray) -> np.ndarray:
        """Return each window's seizure probability and channel contributions: (n, 1 + channels).

        A channel's contribution is its fraction of the odds of a seizure.
        """
        self.eval()
        found = self.body.by_channel(*self.inputs(self.tensor(windows)))[..., 0]
        score = found.logsumexp(dim=1, keepdim=True).sigmoid()
        return torch.cat([score, found.softmax(dim=1)], dim=1).cpu().numpy()
