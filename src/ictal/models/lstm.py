"""LSTMs over a window's frames: a plain one, and one with a plastic neural memory."""

from typing import TYPE_CHECKING

from pydantic import Field

from ictal.models.base import InputSpec
from ictal.models.network import Network

if TYPE_CHECKING:  # Every stage of a new project reads these settings, and torch takes seconds.
    from torch import nn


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

    def build(self, spec: InputSpec) -> "nn.Module":
        from ictal.models.lstm_modules import LstmModule

        return LstmModule(spec, self.hidden, self.layers, self.dropout)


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

    def build(self, spec: InputSpec) -> "nn.Module":
        from ictal.models.lstm_modules import MemoryLstmModule

        sizes = self.hidden, self.layers, self.dropout
        return MemoryLstmModule(spec, *sizes, self.slots, self.plasticity)
