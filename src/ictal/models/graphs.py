"""Graphs over channels, as the supports that a diffusion convolution multiplies by."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from ictal.core.errors import some
from ictal.core.settings import Misfit
from ictal.signals.positions import position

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
        raise Misfit(f"the distance graph needs 10-10 positions, and {some(unknown)} have none.")
    if len(found) < 2:
        raise Misfit("the distance graph needs two channels or more.")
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
