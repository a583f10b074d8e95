"""The diffusion convolutional recurrent network of Tang et al. (ICLR 2022).

Unlike the authors' code, the second random walk starts from the features and not from the first
walk, and a window's graph is made after augmentation, so that it is mirrored with the window.
"""

from typing import Literal

import torch
from pydantic import Field
from torch import Tensor, nn

from ictal.models import graphs
from ictal.models.base import InputSpec
from ictal.models.diffusion import Dcgru, Diffusion, Nodes, dense_diffusion, step_layers
from ictal.models.network import Forecasting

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
            graphs.places(spec.names)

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
            support = graphs.scaled_laplacian(graphs.distance_graph(spec.names))
        self.register_buffer("support", support)

    def _diffusion(self, unscaled: Tensor) -> Diffusion:
        options, (batch, _, nodes, _) = self._options, unscaled.shape
        # Channels are all so alike that half precision could not rank them.
        with torch.autocast(unscaled.device.type, enabled=False):
            if self.support is None:
                graph = graphs.correlation_graph(unscaled, options.neighbours)
                supports = graphs.dual_random_walk(graph)
            else:
                supports = self.support.expand(batch, -1, -1, -1)
            if options.form == "dense" or (options.form == "auto" and nodes <= _MOST_DENSE_NODES):
                return dense_diffusion(supports, options.hops)
        from ictal.models.message_passing import sparse_diffusion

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
