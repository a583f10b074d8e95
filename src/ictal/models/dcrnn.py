"""The diffusion convolutional recurrent network (DCRNN) of Tang et al. (ICLR 2022).

The channels are the nodes of a graph, which is given as one or two support matrices. A node's
diffusion terms are its own features z and, for each support S, the Chebyshev series S z, 2 S S z -
z, and so on. A diffusion convolution is one affine map of those terms.

Unlike in the authors' code, the second random walk starts from the features and not from the first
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

_MAX_DISTANCE = 0.9  # Between joined channels, on a head of radius 1.
_MAX_DENSE_NODES = 128

_Diffusion = Callable[[Tensor], Tensor]
"""Maps (batch, nodes, width) to (batch, nodes, terms, width)."""


def correlation_graph(windows: Tensor, neighbours: int) -> Tensor:
    """Join each channel to itself and to the `neighbours` channels that are most similar to it.

    Maps (batch, frames, channels, features) to edge weights, shape (batch, channels, channels). A
    weight is the absolute cosine similarity of two channels' features. A masked channel has no
    neighbours.
    """
    rows = functional.normalize(windows.transpose(1, 2).flatten(2).nan_to_num(0.0), dim=2)
    loops = torch.eye(rows.shape[1], device=rows.device)
    similarity = (rows @ rows.mT).abs() * (1 - loops)
    strongest = similarity.topk(min(neighbours, len(loops) - 1), dim=2)
    return torch.zeros_like(similarity).scatter(2, strongest.indices, strongest.values) + loops


def _dual_random_walk(graph: Tensor) -> Tensor:
    """Return the supports of a step along the edges and against them: (batch, 2, nodes, nodes)."""
    both = torch.stack([graph, graph.mT], dim=1)
    return (both / both.sum(dim=3, keepdim=True)).mT


def _positions(names: Sequence[str]) -> np.ndarray:
    found = {name: position(name) for name in names}
    if unknown := [name for name, place in found.items() if place is None]:
        raise IncompatibleSettings(
            f"the distance graph needs 10-10 positions, and {some(unknown)} have none."
        )
    if len(found) < 2:
        raise IncompatibleSettings("the distance graph needs two channels or more.")
    return np.array(list(found.values()))


def distance_graph(names: Sequence[str]) -> Tensor:
    """Return edge weights that are a Gaussian of the distance: (channels, channels)."""
    points = _positions(names)
    distances = np.linalg.norm(points[:, None] - points, axis=2)
    weights = np.exp(-((distances / max(distances.std(), 1e-6)) ** 2)) * (
        distances <= _MAX_DISTANCE
    )
    return torch.from_numpy(weights).float()


def _scaled_laplacian(graph: Tensor) -> Tensor:
    """Return the normalised Laplacian, with eigenvalues scaled to -1..1: (1, 1, nodes, nodes)."""
    from torch_geometric.nn.conv.gcn_conv import gcn_norm
    from torch_geometric.utils import dense_to_sparse, to_dense_adj

    # PyG's own get_laplacian drops the self-loops, which here count towards a node's degree.
    edges, weights = gcn_norm(*dense_to_sparse(graph), len(graph), add_self_loops=False)
    identity = torch.eye(len(graph))
    laplacian = identity - to_dense_adj(edges, edge_attr=weights)
    return (2 * laplacian / torch.linalg.eigvalsh(laplacian).max().clamp(min=1e-6) - identity)[None]


def _chebyshev(step: Callable[[Tensor], Tensor], start: Tensor, hops: int) -> list[Tensor]:
    """Return the `hops` Chebyshev terms that follow `start`. `step` multiplies by a support."""
    series = [start, step(start)]
    while len(series) <= hops:
        series.append(2 * step(series[-1]) - series[-2])
    return series[1:]


def _dense_diffusion(supports: Tensor, hops: int) -> _Diffusion:
    """Diffuse by matrices. The series is expanded first, so all terms take a single product."""
    batch, _, nodes, _ = supports.shape
    identity = torch.eye(nodes, dtype=supports.dtype, device=supports.device).expand(batch, -1, -1)
    series = [term for one in supports.unbind(1) for term in _chebyshev(one.bmm, identity, hops)]
    operator = torch.stack([identity, *series], dim=2).flatten(1, 2)
    return lambda features: operator.bmm(features).unflatten(1, (nodes, -1))


@dataclass(frozen=True)
class _Nodes:
    """Node features, shape (batch, nodes, width), with their diffusion terms.

    The terms are cached, since both the next time step and the layer above need them.
    """

    features: Tensor
    diffuse: _Diffusion

    @cached_property
    def terms(self) -> Tensor:
        return self.diffuse(self.features).flatten(2).flatten(0, 1)

    def with_features(self, rows: Tensor) -> "_Nodes":
        return _Nodes(rows.unflatten(0, self.features.shape[:2]), self.diffuse)


class _DcgruCell(nn.Module):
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

    def forward(self, given: _Nodes, state: _Nodes | None) -> _Nodes:
        """Take one step. A state of None stands for zeros."""
        hidden = self.candidate.shape[1]
        driven = torch.addmm(self.bias, given.terms, self.from_input)
        gates, candidate = driven.split([2 * hidden, hidden], dim=1)
        if state is None:
            return given.with_features(torch.sigmoid(-gates[:, hidden:]) * candidate.tanh())
        before = state.features.flatten(0, 1)
        reset, keep = torch.addmm(gates, state.terms, self.gates).sigmoid().chunk(2, dim=1)
        candidate = torch.addmm(
            candidate, state.with_features(reset * before).terms, self.candidate
        )
        return state.with_features(torch.lerp(candidate.tanh(), before, keep))


def _step_layers(cells: Iterable[nn.Module], given: _Nodes, states: list[_Nodes]) -> list[_Nodes]:
    """Take one step of stacked cells. With no states, all start from zeros."""
    after = [given]
    for layer, cell in enumerate(cells):
        after.append(cell(after[-1], states[layer] if states else None))
    return after[1:]


def _sparse_diffusion(supports: Tensor, hops: int) -> _Diffusion:
    """Diffuse by passing messages along the edges."""
    from ictal.models.message_passing import sparse_steps

    steps = sparse_steps(supports)

    def diffuse(features: Tensor) -> Tensor:
        flat = features.flatten(0, 1)
        series = [term for step in steps for term in _chebyshev(step, flat, hops)]
        return torch.stack([flat, *series], dim=1).unflatten(0, features.shape[:2])

    return diffuse


class Dcrnn(Forecasting):
    """The DCRNN of Tang et al. (2022): recurrent layers over a graph of the channels.

    Each channel gets a score, and the highest is the window's.
    """

    graph: Literal["correlation", "distance"] = "correlation"
    """`correlation` makes a graph from each window, and diffuses by a dual random walk. `distance`
    is a fixed graph from the electrodes' positions."""
    neighbours: int = Field(3, ge=1)
    """For `correlation`: the number of other channels that each channel is joined to."""
    hops: int = Field(2, ge=1)
    """The number of steps along the graph that each convolution takes."""
    hidden: int = Field(64, ge=1)
    """The number of hidden units for each channel in each layer."""
    layers: int = Field(3, ge=1)
    """The number of stacked layers."""
    dropout: float = Field(0, ge=0, lt=1)
    """The dropout probability on the last hidden state."""
    form: Literal["auto", "dense", "message-passing"] = "auto"
    """How diffusion is computed. The result is the same. `auto` uses `dense` matrices for up to 128
    channels, and `message-passing` for more."""

    @property
    def terms(self) -> int:
        """The number of diffusion terms of each node."""
        return 1 + self.hops * (2 if self.graph == "correlation" else 1)

    def check(self, spec: InputSpec) -> None:
        if self.graph == "distance":
            _positions(spec.names)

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
        self.cells = nn.ModuleList(
            _DcgruCell(width, options.hidden, options.terms) for width in widths
        )
        support = None
        if options.graph == "distance":
            support = _scaled_laplacian(distance_graph(spec.names))
        self.register_buffer("support", support)

    def _diffusion(self, unscaled: Tensor) -> _Diffusion:
        options, (batch, _, nodes, _) = self._options, unscaled.shape
        # Channels are all so alike that half precision could not rank them.
        with torch.autocast(unscaled.device.type, enabled=False):
            if self.support is None:
                graph = correlation_graph(unscaled, options.neighbours)
                supports = _dual_random_walk(graph)
            else:
                supports = self.support.expand(batch, -1, -1, -1)
            if options.form == "dense" or (options.form == "auto" and nodes <= _MAX_DENSE_NODES):
                return _dense_diffusion(supports, options.hops)

        return _sparse_diffusion(supports, options.hops)

    def forward(self, windows: Tensor, unscaled: Tensor) -> list[_Nodes]:
        """Return each layer's last state."""
        diffuse, states = self._diffusion(unscaled), list[_Nodes]()
        for frame in windows.unbind(1):
            states = _step_layers(self.cells, _Nodes(frame, diffuse), states)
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
    """Predicts the next window with a decoder that starts from the encoder's last states.

    As in the authors' code, the decoder's layers above the first have the same weights.
    """

    def __init__(self, options: Dcrnn, encoder: _Encoder, spec: InputSpec) -> None:
        super().__init__()
        self.encoder = encoder
        widths = [spec.features, options.hidden][: options.layers]
        self.cells = nn.ModuleList(
            _DcgruCell(width, options.hidden, options.terms) for width in widths
        )
        self.project = nn.Linear(options.hidden, spec.features)

    def forward(self, windows: Tensor, unscaled: Tensor) -> Tensor:
        states, frames = self.encoder(windows, unscaled), [torch.zeros_like(windows[:, 0])]
        cells = [self.cells[min(layer, 1)] for layer in range(len(states))]
        for _ in range(windows.shape[1]):
            states = _step_layers(cells, _Nodes(frames[-1], states[0].diffuse), states)
            frames.append(self.project(states[-1].features))
        return torch.stack(frames[1:], dim=1)
