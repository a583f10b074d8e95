"""The torch modules of `channel-set`, which train it."""

import numpy as np
import torch
from torch import Tensor, nn

from ictal.models.base import InputSpec
from ictal.models.scaled import ScaledNetwork


class ChannelSetModule(nn.Module):
    TAKES_UNSCALED = True

    def __init__(self, spec: InputSpec, hidden: int, dropout: float) -> None:
        super().__init__()
        self.frame, self.dropout = nn.Linear(spec.features, hidden), dropout
        self.own = nn.Linear(2 * hidden, hidden)
        self.around = nn.Linear(2 * hidden, hidden, bias=False)
        self.score = nn.Linear(hidden, spec.logits)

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


class ContributingNetwork(ScaledNetwork):
    body: ChannelSetModule

    @torch.no_grad()
    def predict_contributions(self, windows: np.ndarray) -> np.ndarray:
        """Return each window's seizure probability and channel contributions: (n, 1 + channels).

        A channel's contribution is its fraction of the odds of a seizure.
        """
        self.eval()
        found = self.body.by_channel(*self.inputs(self.tensor(windows)))[..., 0]
        score = found.logsumexp(dim=1, keepdim=True).sigmoid()
        return torch.cat([score, found.softmax(dim=1)], dim=1).cpu().numpy()
