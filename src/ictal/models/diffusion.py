"""Diffusion over a batch of graphs, and the recurrent cell that is built on it.

A node's terms are its own features and, for each support S, the Chebyshev series S z, 2 S S z - z,
and so on. A diffusion convolution is one affine map of them.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor, nn

Diffusion = Callable[[Tensor], Tensor]
"""Maps (batch, nodes, width) to (batch, nodes, terms, width)."""


def chebyshev(step: Callable[[Tensor], Tensor], start: Tensor, hops: int) -> list[Tensor]:
    """The terms after `start`, where `step` multiplies by a support."""
    series = [start, step(start)]
    while len(series) <= hops:
        series.append(2 * step(series[-1]) - series[-2])
    return series[1:]


def dense_diffusion(supports: Tensor, hops: int) -> Diffusion:
    """Work the series out on the matrices, so that all terms then take a single product."""
    batch, _, nodes, _ = supports.shape
    identity = torch.eye(nodes, dtype=supports.dtype, device=supports.device).expand(batch, -1, -1)
    series = [term for one in supports.unbind(1) for term in chebyshev(one.bmm, identity, hops)]
    operator = torch.stack([identity, *series], dim=2).flatten(1, 2)
    return lambda features: operator.bmm(features).unflatten(1, (nodes, -1))


@dataclass(frozen=True)
class Nodes:
    """Features, (batch, nodes, width). The next step and the layer above share their terms."""

    features: Tensor
    diffuse: Diffusion

    @cached_property
    def terms(self) -> Tensor:
        return self.diffuse(self.features).flatten(2).flatten(0, 1)

    def holding(self, rows: Tensor) -> "Nodes":
        return Nodes(rows.unflatten(0, self.features.shape[:2]), self.diffuse)


class Dcgru(nn.Module):
    """A GRU whose gates are diffusion convolutions.

    The weights for the input are held apart from those for the state, so that the input is diffused
    once for all three gates.
    """

    def __init__(self, inputs: int, hidden: int, terms: int) -> None:
        super().__init__()
        gates, candidate = (
            nn.init.xavier_normal_(torch.empty(terms * (inputs + hidden), width), gain=1.414)
            for width in (2 * hidden, hidden)
        )
        cut = terms * inputs
        self.from_input = nn.Parameter(torch.cat([gates[:cut], candidate[:cut]], dim=1))
        self.gates = nn.Parameter(gates[cut:].clone())
        self.candidate = nn.Parameter(candidate[cut:].clone())
        self.bias = nn.Parameter(torch.zeros(3 * hidden))

    def forward(self, given: Nodes, state: Nodes | None) -> Nodes:
        """Take one step. A state of None stands for zeros."""
        hidden = self.candidate.shape[1]
        driven = torch.addmm(self.bias, given.terms, self.from_input)
        gates, candidate = driven.split([2 * hidden, hidden], dim=1)
        if state is None:
            return given.holding(torch.sigmoid(-gates[:, hidden:]) * candidate.tanh())
        before = state.features.flatten(0, 1)
        reset, keep = torch.addmm(gates, state.terms, self.gates).sigmoid().chunk(2, dim=1)
        candidate = torch.addmm(candidate, state.holding(reset * before).terms, self.candidate)
        return state.holding(torch.lerp(candidate.tanh(), before, keep))


def step_layers(cells: Iterable[nn.Module], given: Nodes, states: list[Nodes]) -> list[Nodes]:
    """Take one step of stacked cells. With no states, all start from zeros."""
    after = [given]
    for layer, cell in enumerate(cells):
        after.append(cell(after[-1], states[layer] if states else None))
    return after[1:]
