from torch import Tensor, nn

import ictal


class Tiny(ictal.Network):
    hidden: int = 16

    def build(self, spec: ictal.InputSpec) -> nn.Module:
        return Pooled(spec, self.hidden)


class Pooled(nn.Module):
    def __init__(self, spec: ictal.InputSpec, hidden: int) -> None:
        super().__init__()
        self.each = nn.Sequential(nn.Linear(spec.features, hidden), nn.ReLU())
        self.head = nn.Linear(hidden, spec.classes)

    def forward(self, windows: Tensor) -> Tensor:
        return self.head(self.each(windows).mean(dim=1).amax(dim=1))
