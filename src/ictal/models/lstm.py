"""LSTMs over a window's frames: a plain one, and one with a plastic neural memory."""

import torch
from pydantic import Field
from torch import Tensor, nn

from ictal.models.base import InputSpec
from ictal.models.network import Network


class Lstm(Network):
    """An LSTM over a window's frames, as in the baseline of Tang et al. (ICLR 2022).

    Each step reads all channels of one frame, and the last hidden state is classified.
    """

    hidden: int = Field(64, ge=1)
    """The number of hidden units in each layer."""
    layers: int = Field(2, ge=1)
    """The number of stacked layers."""
    dropout: float = Field(0, ge=0, lt=1)
    """The dropout probability before the last layer."""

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


class MemoryLstm(Lstm):
    """An LSTM with a plastic neural memory, after Ahmedt-Aristizabal et al. (EMBC 2020).

    The LSTM's states query and rewrite the memory through three plastic controllers. The memory and
    the Hebbian traces start afresh for each window, so that a prediction never depends on the rest
    of its batch or on earlier windows.
    """

    slots: int = Field(25, ge=2)
    """The number of memory slots. Each holds `hidden` values."""
    plasticity: float = Field(0.5, gt=0, le=1)
    """The rate at which the Hebbian traces are updated."""

    def build(self, spec: InputSpec) -> nn.Module:
        return _MemoryLstm(self, spec)


class Plastic(nn.Module):
    """A layer whose weights are a fixed part plus a Hebbian trace times learnt coefficients."""

    def __init__(self, width: int, rate: float) -> None:
        super().__init__()
        self.fixed = nn.Parameter(nn.init.xavier_normal_(torch.empty(width, width)))
        self.share = nn.Parameter(0.01 * (1 + 0.1 * torch.randn(width, width)))
        self._rate = rate

    def forward(self, given: Tensor, trace: Tensor) -> tuple[Tensor, Tensor]:
        """Return the output, and the trace after Oja's rule, shape (batch, inputs, outputs)."""
        out = (given[:, None] @ torch.addcmul(self.fixed, self.share, trace)).tanh()
        return out[:, 0], trace + self._rate * out * (given[:, :, None] - out * trace)


class _MemoryLstm(nn.Module):
    def __init__(self, options: MemoryLstm, spec: InputSpec) -> None:
        super().__init__()
        width = options.hidden
        self.lstm = nn.LSTM(spec.channels * spec.features, width, options.layers, batch_first=True)
        # Slots that began alike would stay alike.
        self.memory = nn.Parameter(torch.empty(options.slots, width).uniform_(-1, 1))
        self.input, self.output, self.update = (Plastic(width, options.plasticity) for _ in "iou")
        self.head = nn.Sequential(nn.Dropout(options.dropout), nn.Linear(width, spec.logits))

    def forward(self, windows: Tensor) -> Tensor:
        states, _ = self.lstm(windows.flatten(2))
        batch, _, width = states.shape
        memory = self.memory.expand(batch, -1, -1)
        input_trace = output_trace = update_trace = memory.new_zeros(batch, width, width)
        for state in states.unbind(1):
            query, input_trace = self.input(state, input_trace)
            attention = (memory @ query[:, :, None]).softmax(dim=1)
            out, output_trace = self.output((attention * memory).sum(dim=1), output_trace)
            written, update_trace = self.update(out, update_trace)
            memory = memory + attention * (written[:, None] - memory)
        return self.head(out)
