"""Diffusion along edges with PyTorch Geometric. Its cost grows with the edges, not the nodes²."""

from collections.abc import Callable
from functools import cache, partial

from torch import Tensor
from torch_geometric.nn import MessagePassing
from torch_geometric.utils import dense_to_sparse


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


def sparse_steps(supports: Tensor) -> list[Callable[[Tensor], Tensor]]:
    """Join the batch's graphs into one. Each support then maps (batch × nodes, width) by a hop."""
    return [partial(_hop(), *dense_to_sparse(one.contiguous())) for one in supports.unbind(1)]
