"""Time a DCRNN training step beside torch-geometric-temporal's cell, at equal sizes in float32.

    pip install --no-deps torch-geometric-temporal==0.56.2
    python benchmarks/dcrnn_speed.py [THREADS]

That package cannot be imported without torch_sparse, so its one file is loaded alone.
"""

import importlib.util
import statistics
import sys
import time
from collections.abc import Callable
from pathlib import Path
from types import ModuleType

import torch
from torch import Tensor, nn
from torch_geometric.utils import dense_to_sparse

from ictal.models.base import InputSpec
from ictal.models.dcrnn import Dcrnn, correlation_graph

BATCH, STEPS, NODES, FEATURES, HIDDEN, LAYERS = 40, 12, 19, 100, 64, 3
ROUNDS = 15
FORMS = ("dense", "message-passing")


def load_reference() -> ModuleType:
    package = importlib.util.find_spec("torch_geometric_temporal")
    if not (package and package.origin):
        sys.exit(f"torch-geometric-temporal is not installed.\n\n{__doc__}")
    file = Path(package.origin).parent / "nn/recurrent/dcrnn.py"
    spec = importlib.util.spec_from_file_location("reference_dcrnn", file)
    assert spec
    assert spec.loader
    sys.modules[spec.name] = module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


class Reference(nn.Module):
    """The same network from that library's cells. Its K counts the node, so 3 is two hops."""

    def __init__(self) -> None:
        super().__init__()
        cell, widths = load_reference().DCRNN, [FEATURES] + [HIDDEN] * (LAYERS - 1)
        self.cells = nn.ModuleList(cell(width, HIDDEN, K=3) for width in widths)
        self.head = nn.Linear(HIDDEN, 1)

    def forward(self, windows: Tensor, unscaled: Tensor) -> Tensor:
        edges, weights = dense_to_sparse(correlation_graph(unscaled, 3))
        states: list[Tensor | None] = [None] * LAYERS
        for step in windows.unbind(1):
            below = step.flatten(0, 1)
            for layer, cell in enumerate(self.cells):
                states[layer] = below = cell(below, edges, weights, states[layer])
        return self.head(below.relu()).view(len(windows), -1, 1).amax(dim=1)


def trainer(network: nn.Module, batch: int, nodes: int) -> Callable[[], float]:
    """Return a function that makes the graphs, takes one step of Adam, and gives clips a second."""
    windows = torch.randn(batch, STEPS, nodes, FEATURES)
    classes, adam = (torch.rand(batch, 1) < 0.5).float(), torch.optim.Adam(network.parameters())

    def step() -> float:
        start = time.perf_counter()
        loss = nn.functional.binary_cross_entropy_with_logits(network(windows, windows), classes)
        adam.zero_grad()
        loss.backward()
        adam.step()
        return batch / (time.perf_counter() - start)

    return step


def ours(form: str, nodes: int) -> nn.Module:
    options = Dcrnn(name="dcrnn", hidden=HIDDEN, layers=LAYERS, form=form)
    return options.build(InputSpec(STEPS, nodes, FEATURES))


def compare(networks: dict[str, nn.Module], batch: int, nodes: int, rounds: int) -> None:
    """Time the networks in turns, so that all run under the same load. Ratios are to the first."""
    steps = [trainer(network, batch, nodes) for network in networks.values()]
    rates = [[step() for step in steps] for _ in range(rounds + 2)][2:]
    medians = [statistics.median(column) for column in zip(*rates, strict=True)]
    print(f"Batch {batch}, {nodes} nodes, {torch.get_num_threads()} threads; median of {rounds}")
    for name, rate in zip(networks, medians, strict=True):
        print(f"  {name:26}{rate:7.1f} clips/s {rate / medians[0]:6.2f} times")


if __name__ == "__main__":
    torch.manual_seed(0)
    torch.set_num_threads(int(sys.argv[1]) if sys.argv[1:] else 1)
    reference: dict[str, nn.Module] = {"torch-geometric-temporal": Reference()}
    compare(reference | {form: ours(form, NODES) for form in FORMS}, BATCH, NODES, ROUNDS)
    for nodes in (64, 128, 256):
        compare({form: ours(form, nodes) for form in FORMS}, 8, nodes, 3)
