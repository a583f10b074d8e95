"""The diffusion convolutional recurrent network of Tang et al. (ICLR 2022).

Unlike the authors' code, the second random walk starts from the features and not from the first
walk, and a window's graph is made after augmentation, so that it is mirrored with the window.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np
import torch
from pydantic import Field
from torch import Tensor, nn
from torch.nn import functional

from ictal.core.messages import some
from ictal.core.settings import IncompatibleSettings
from ictal.models.base import InputSpec
from ictal.models.network import Forecasting
from ictal.signals.channels import position

# Graphs over channels, and diffusion along them.

# Graphs over channels, as the supports that a diffusion convolution multiplies by.

_REACH = 0.9


def correlation_graph(windows: Tensor, neighbours: int) -> Tensor:
    """Join each channel to itself and to those most like it: (batch, channels, channels).

    Likeness is the absolute cosine of two channels' features. A masked channel has no neighbours.
    """
    rows = functional.normalize(windows.transpose(1, 2).flatten(2).nan_to_num(0.0), dim=2)
    loops = torch.eye(rows.shape[1], device=rows.device)
    likeness = (rows @ rows.mT).abs() * (1 - loops)
    strongest = likeness.topk(min(neighbours, len(loops) - 1), dim=2)
    return torch.zeros_like(likeness).scatter(2, strongest.indices, strongest.values) + loops


def dual_random_walk(graph: Tensor) -> Tensor:
    """A step along the edges and a step against them: (batch, 2, channels, channels)."""
    both = torch.stack([graph, graph.mT], dim=1)
    return (both / both.sum(dim=3, keepdim=True)).mT


def places(names: Sequence[str]) -> np.ndarray:
    found = {name: position(name) for name in names}
    if unknown := [name for name, place in found.items() if place is None]:
        raise IncompatibleSettings(
            f"the distance graph needs 10-10 positions, and {some(unknown)} have none."
        )
    if len(found) < 2:
        raise IncompatibleSettings("the distance graph needs two channels or more.")
    return np.array(list(found.values()))


def distance_graph(names: Sequence[str]) -> Tensor:
    """Join the channels that lie close, by a Gaussian of their distance: (channels, channels)."""
    points = places(names)
    distances = np.linalg.norm(points[:, None] - points, axis=2)
    weights = np.exp(-((distances / max(distances.std(), 1e-6)) ** 2)) * (distances <= _REACH)
    return torch.from_numpy(weights).float()


def scaled_laplacian(graph: Tensor) -> Tensor:
    """The normalised Laplacian, with its spectrum moved to -1..1: (1, 1, channels, channels)."""
    from torch_geometric.nn.conv.gcn_conv import gcn_norm
    from torch_geometric.utils import dense_to_sparse, to_dense_adj

    # PyG's own get_laplacian drops the self-loops, which here count towards a node's degree.
    edges, weights = gcn_norm(*dense_to_sparse(graph), len(graph), add_self_loops=False)
    identity = torch.eye(len(graph))
    laplacian = identity - to_dense_adj(edges, edge_attr=weights)
    return (2 * laplacian / torch.linalg.eigvalsh(laplacian).max().clamp(min=1e-6) - identity)[None]


# Diffusion over a batch of graphs, and the recurrent cell that is built on it.
#
# A node's terms are its own features and, for each support S, the Chebyshev series S z,
# 2 S S z - z, and so on. A diffusion convolution is one affine map of them.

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


def sparse_diffusion(supports: Tensor, hops: int) -> Diffusion:
    """Diffuse by passing messages along the edges."""
    from ictal.models.message_passing import sparse_steps

    steps = sparse_steps(supports)

    def diffuse(features: Tensor) -> Tensor:
        flat = features.flatten(0, 1)
        series = [term for step in steps for term in chebyshev(step, flat, hops)]
        return torch.stack([flat, *series], dim=1).unflatten(0, features.shape[:2])

    return diffuse


_MOST_DENSE_NODES = 128


class Dcrnn(Forecasting):
    """Recurrent layers over a graph of the channels. The most ictal channel gives the score."""

    graph: Literal["correlation", "distance"] = "correlation"
    """Each window's own graph with a dual random walk, or a fixed one from electrode positions."""
    neighbours: int = Field(3, ge=1)
    """For `correlation`: how many channels each is joined to."""
    hops: int = Field(2, ge=1)
    """How far each convolution reaches."""
    hidden: int = Field(64, ge=1)
    """The units of each channel in each layer."""
    layers: int = Field(3, ge=1)
    """The number of stacked layers."""
    dropout: float = Field(0, ge=0, lt=1)
    """Applied to the last state."""
    form: Literal["auto", "dense", "message-passing"] = "auto"
    """Two ways to the same result. `auto` is `dense` up to 128 channels."""

    @property
    def terms(self) -> int:
        return 1 + self.hops * (2 if self.graph == "correlation" else 1)

    def check(self, spec: InputSpec) -> None:
        if self.graph == "distance":
            places(spec.names)

    def build(self, spec: InputSpec) -> nn.Module:
        return _Classifier(self, spec)

    def forecaster(self, body: nn.Module, spec: InputSpec) -> nn.Module:
        assert isinstance(body, _Classifier)
        return _Forecaster(self, body.encoder, spec)


class _Encoder(nn.Module):
    support: Tensor | None

    def __init__(self, options: Dcrnn, spec: InputSpec) -> None:
        super().__init__()
        self._options = options
        widths = [spec.features] + [options.hidden] * (options.layers - 1)
        self.cells = nn.ModuleList(Dcgru(width, options.hidden, options.terms) for width in widths)
        support = None
        if options.graph == "distance":
            support = scaled_laplacian(distance_graph(spec.names))
        self.register_buffer("support", support)

    def _diffusion(self, unscaled: Tensor) -> Diffusion:
        options, (batch, _, nodes, _) = self._options, unscaled.shape
        # Channels are all so alike that half precision could not rank them.
        with torch.autocast(unscaled.device.type, enabled=False):
            if self.support is None:
                graph = correlation_graph(unscaled, options.neighbours)
                supports = dual_random_walk(graph)
            else:
                supports = self.support.expand(batch, -1, -1, -1)
            if options.form == "dense" or (options.form == "auto" and nodes <= _MOST_DENSE_NODES):
                return dense_diffusion(supports, options.hops)

        return sparse_diffusion(supports, options.hops)

    def forward(self, windows: Tensor, unscaled: Tensor) -> list[Nodes]:
        """Return each layer's last state."""
        diffuse, states = self._diffusion(unscaled), list[Nodes]()
        for frame in windows.unbind(1):
            states = step_layers(self.cells, Nodes(frame, diffuse), states)
        return states


class _Classifier(nn.Module):
    TAKES_UNSCALED = True

    def __init__(self, options: Dcrnn, spec: InputSpec) -> None:
        super().__init__()
        self.encoder = _Encoder(options, spec)
        self.head = nn.Sequential(
            nn.Dropout(options.dropout), nn.ReLU(), nn.Linear(options.hidden, spec.logits)
        )

    def forward(self, windows: Tensor, unscaled: Tensor) -> Tensor:
        return self.head(self.encoder(windows, unscaled)[-1].features).amax(dim=1)


class _Forecaster(nn.Module):
    """As in the authors' code, the decoder's layers above the first share their weights."""

    def __init__(self, options: Dcrnn, encoder: _Encoder, spec: InputSpec) -> None:
        super().__init__()
        self.encoder = encoder
        widths = [spec.features, options.hidden][: options.layers]
        self.cells = nn.ModuleList(Dcgru(width, options.hidden, options.terms) for width in widths)
        self.project = nn.Linear(options.hidden, spec.features)

    def forward(self, windows: Tensor, unscaled: Tensor) -> Tensor:
        states, frames = self.encoder(windows, unscaled), [torch.zeros_like(windows[:, 0])]
        cells = [self.cells[min(layer, 1)] for layer in range(len(states))]
        for _ in range(windows.shape[1]):
            states = step_layers(cells, Nodes(frames[-1], states[0].diffuse), states)
            frames.append(self.project(states[-1].features))
        return torch.stack(frames[1:], dim=1)
