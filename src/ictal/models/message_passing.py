"""Diffusion along edges with PyTorch Geometric. Its cost grows with the edges, not the nodes²."""

from functools import cache, partial

import torch
from torch import Tensor
from torch_geometric.nn import MessagePassing
from torch_geometric.utils import dense_to_sparse

from ictal.models.diffusion import Diffusion, chebyshev


class _Hop(MessagePassing):
    def __init__(self) -> None:
        super().__init__(aggr="sum", flow="target_to_source")

    def forward(self, edges: Tensor, weights: Tensor, features: Tensor) -> Tensor:
        return self.propagate(edges, x=features, weight=weights)

    def message(self, x_j: Tensor, weight: Tensor) -> Tensor:
        return weight[:, None] * x_j


@cache
def _hop() -> MessagePassing:
    return _Hop()


def sparse_diffusion(supports: Tensor, hops: int) -> Diffusion:
    """Join the batch's graphs into one, and pass messages over it."""
    steps = [partial(_hop(), *dense_to_sparse(one.contiguous())) for one in supports.unbind(1)]

    def diffuse(features: Tensor) -> Tensor:
        flat = features.flatten(0, 1)
        series = [term for step in steps for term in chebyshev(step, flat, hops)]
        return torch.stack([flat, *series], dim=1).unflatten(0, features.shape[:2])

    return diffuse
