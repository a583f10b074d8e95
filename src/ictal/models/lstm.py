"""An LSTM over a window's frames, as in the baseline of Tang et al. (ICLR 2022)."""

from pydantic import Field
from torch import Tensor, nn

from ictal.models.base import InputSpec
from ictal.models.network import Network


class Lstm(Network):
    """Reads all channels of one frame at each step, and classifies its last state."""

    hidden: int = Field(64, ge=1)
    """The units in each layer."""
    layers: int = Field(2, ge=1)
    """The number of stacked layers."""
    dropout: float = Field(0, ge=0, lt=1)
    """Applied to the last state."""

    def build(self, spec: InputSpec) -> nn.Module:
        return _Lstm(self, spec)


class _Lstm(nn.Module):
    def __init__(self, options: Lstm, spec: InputSpec) -> None:
        super().__init__()
        width = spec.channels * spec.features
        self.lstm = nn.LSTM(width, options.hidden, options.layers, batch_first=True)
        self.head = nn.Sequential(
            nn.Dropout(options.dropout), nn.ReLU(), nn.Linear(options.hidden, spec.logits)
        )

    def forward(self, windows: Tensor) -> Tensor:
        states, _ = self.lstm(windows.flatten(2))
        return self.head(states[:, -1])
