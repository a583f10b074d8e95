"""Two of braindecode's networks as ictal models, for `rank_models.py`."""

import sys
from unittest.mock import MagicMock

from torch import Tensor, nn

from ictal.models.base import InputSpec
from ictal.models.network import Network

try:
    import torchaudio  # noqa: F401
except (
    ImportError,
    OSError,
):  # It may not load beside a CPU build of torch. These two never call it.
    for name in ("torchaudio", "torchaudio.functional", "torchaudio.transforms"):
        sys.modules[name] = MagicMock()

from braindecode import models


class _AsSignal(nn.Module):
    def forward(self, windows: Tensor) -> Tensor:
        return windows[..., 0].transpose(1, 2)


class Braindecode(Network):
    """`name` is the class's. All of its options are braindecode's defaults."""

    def build(self, spec: InputSpec) -> nn.Module:
        options = {"n_chans": spec.channels, "n_outputs": spec.classes, "n_times": spec.frames}
        return nn.Sequential(_AsSignal(), getattr(models, self.name)(**options))
