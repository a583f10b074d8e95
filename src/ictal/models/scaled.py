"""A torch module with its input scaler: what is trained, saved and run for any `Network`."""

from collections.abc import Collection
from pathlib import Path
from typing import Self

import numpy as np
import torch
from safetensors.torch import load_file, save
from torch import Tensor, nn

from ictal.models.base import WEIGHTS_FILE, InputSpec

_MIN_RELATIVE_DEVIATION = 0.01
_BATCH_VALUES = 2**19  # A convolution holds hundreds of feature maps for each input value.


class ScaledNetwork(nn.Module):
    """A torch module, `body`, with an input scaler in front of it.

    It maps unscaled windows, shape (batch, frames, channels, features), to log probabilities, shape
    (batch, classes). It is also the `Predictor` of a trained network.
    """

    mean: Tensor
    deviation: Tensor

    def __init__(self, body: nn.Module, spec: InputSpec) -> None:
        super().__init__()
        self.body = body
        self.register_buffer("mean", torch.zeros(spec.features))
        self.register_buffer("deviation", torch.ones(spec.features))

    @property
    def parts(self) -> list[str]:
        """The names by which the body's weights can be frozen, alone or by module."""
        paths = (name.split(".") for name, _ in self.body.named_parameters())
        return list(dict.fromkeys(".".join(p[:n]) for p in paths for n in range(1, len(p) + 1)))

    def freeze(self, parts: Collection[str]) -> None:
        """Keep some of the `parts` from learning."""
        for name, weights in self.body.named_parameters():
            if any(f"{name}.".startswith(f"{part}.") for part in parts):
                weights.requires_grad_(False)

    def train(self, mode: bool = True) -> Self:
        """A frozen batch normalisation keeps its statistics too."""
        super().train(mode)
        for module in self.modules():
            own = [weights.requires_grad for weights in module.parameters()]
            if getattr(module, "track_running_stats", False) and own and not any(own):
                module.eval()
        return self

    def fit_scaler(self, windows: np.ndarray, by_feature: bool) -> None:
        """Estimate the mean and standard deviation from windows, (n, frames, channels, features).

        All channels have the same statistics, so that mirroring the channels stays exact.
        """
        rows = windows.reshape(-1, windows.shape[-1] if by_feature else 1)
        rows = rows[~np.isnan(rows).any(axis=1)]
        self.mean.copy_(torch.from_numpy(rows.mean(axis=0, dtype=float)))
        deviation = rows.std(axis=0, dtype=float)
        # A feature that hardly varied in this sample must not swamp the others once it does.
        least = max(_MIN_RELATIVE_DEVIATION * deviation.mean(), 1e-6)
        self.deviation.copy_(torch.from_numpy(np.maximum(deviation, least)))

    def inputs(self, windows: Tensor) -> tuple[Tensor, ...]:
        """Return the body's arguments: scaled windows and, if it takes them, unscaled ones.

        In the scaled windows a masked channel is 0, which is the training mean.
        """
        scaled = ((windows - self.mean) / self.deviation).nan_to_num(0.0)
        return (scaled, windows) if hasattr(self.body, "TAKES_UNSCALED") else (scaled,)

    def logits(self, windows: Tensor) -> Tensor:
        """Map unscaled windows to the body's logits, shape (batch, classes) or (batch, 1)."""
        return self.body(*self.inputs(windows))

    def forward(self, windows: Tensor) -> Tensor:
        logits = self.logits(windows).float()
        if logits.shape[-1] == 1:
            logits = torch.cat([torch.zeros_like(logits), logits], dim=-1)
        return logits.log_softmax(dim=-1)

    def tensor(self, array: np.ndarray) -> Tensor:
        """Convert an array to a tensor on the network's device."""
        return torch.from_numpy(np.require(array, requirements=["C", "W"])).to(self.mean.device)

    @torch.no_grad()
    def predict_log_proba(self, windows: np.ndarray) -> Tensor:
        """Map (n, frames, channels, features) to log probabilities on the CPU, (n, classes)."""
        self.eval()
        size = max(1, _BATCH_VALUES // windows[0].size)
        batches = (windows[first : first + size] for first in range(0, len(windows), size))
        return torch.cat([self(self.tensor(batch)) for batch in batches]).cpu()

    def predict_proba(self, windows: np.ndarray) -> np.ndarray:
        """Map (n, frames, channels, features) to probabilities, shape (n, classes)."""
        return self.predict_log_proba(windows).exp().numpy()

    def save(self, folder: Path) -> None:
        """Write the weights and the scaler into `folder`, as safetensors."""
        save_weights(self, folder / WEIGHTS_FILE)

    def load(self, folder: Path) -> None:
        """Read what `save` wrote."""
        self.load_state_dict(load_file(folder / WEIGHTS_FILE))


def save_weights(module: nn.Module, file: Path) -> None:
    """Write a module's state dict to a safetensors file."""
    weights = {name: value.cpu().contiguous() for name, value in module.state_dict().items()}
    file.write_bytes(save(weights))
