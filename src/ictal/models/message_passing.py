"""The DCRNN's diffusion by message passing, whose cost grows with the number of edges.

It is a module of its own because PyTorch Geometric takes seconds to import.
"""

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
    """Return, for each support, a function that multiplies node features by it.

    `supports` has shape (batch, supports, nodes, nodes). The batch's graphs are joined into one, so
    each function takes and returns shape (batch × nodes, width).
    """
    return [partial(_hop(), *dense_to_sparse(one.contiguous())) for one in supports.unbind(1)]
