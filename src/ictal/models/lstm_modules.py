"""The torch modules of the models in `lstm`."""

import torch
from torch import Tensor, nn

from ictal.models.base import InputSpec


class LstmModule(nn.Module):
    def __init__(self, spec: InputSpec, hidden: int, layers: int, dropout: float) -> None:
        super().__init__()
        width = spec.channels * spec.features
        self.lstm = nn.LSTM(width, hidden, layers, batch_first=True)
        self.head = nn.Sequential(nn.Dropout(dropout), nn.ReLU(), nn.Linear(hidden, spec.logits))

    def forward(self, windows: Tensor) -> Tensor:
        states, _ = self.lstm(windows.flatten(2))
        return self.head(states[:, -1])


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


class MemoryLstmModule(nn.Module):
    def __init__(
        self,
        spec: InputSpec,
        hidden: int,
        layers: int,
        dropout: float,
        slots: int,
        plasticity: float,
    ) -> None:
        super().__init__()
        width = hidden
        self.lstm = nn.LSTM(spec.channels * spec.features, width, layers, batch_first=True)
        # Slots that began alike would stay alike.
        self.memory = nn.Parameter(torch.empty(slots, width).uniform_(-1, 1))
        self.input, self.output, self.update = (Plastic(width, plasticity) for _ in "iou")
        self.head = nn.Sequential(nn.Dropout(dropout), nn.Linear(width, spec.logits))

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
