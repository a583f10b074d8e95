"""ResNet-50 with ImageNet weights, which looks at a window as a picture."""

from functools import cache, lru_cache
from pathlib import Path

import numpy as np
import torch
from pydantic import Field
from safetensors import SafetensorError
from safetensors.torch import load_file
from torch import Tensor
from torch.nn import functional

from ictal.core.digest import code_digest, digest
from ictal.core.errors import some
from ictal.core.settings import Misfit
from ictal.models.base import InputSpec, TrainingError
from ictal.models.frozen import Frozen
from ictal.models.hub import find_weights, weights_digest
from ictal.models.network import save_weights
from ictal.models.resnet import ResNet

_FILE = "trunk.safetensors"
_BATCH_PIXELS = 2**18


class ResNet50(Frozen):
    """A frozen ResNet-50 with a new last layer. A window becomes a grey picture, a row a channel.

    Each picture is scaled by its own mean and deviation, so the trunk needs no training figures.
    """

    weights: str = "timm/resnet50.a1_in1k"
    """A model on the Hugging Face hub, or a folder that holds its `model.safetensors`."""
    size: int = Field(224, ge=32, le=1024)
    """The side that each picture is resized to. The work grows with its square."""

    def check(self, spec: InputSpec) -> None:
        if not spec.names:
            raise Misfit(
                f"the model {self.name!r} needs a row for each channel, and these features pool "
                "the channels."
            )

    def borrowed(self) -> str:
        file = find_weights(self.weights)
        return _checked(file, weights_digest(file))

    def trunk(self, device: str) -> "_Trunk":
        file = find_weights(self.weights)
        return _trunk(file, weights_digest(file), self.size, device)

    def saved_trunk(self, folder: Path) -> "_Trunk":
        return _Trunk(folder / _FILE, weights_digest(folder / _FILE), self.size, "cpu")


def load_resnet50(file: Path) -> ResNet:
    """Read every tensor but the last layer's. One that is missing, unused or odd is an error."""
    with torch.device("meta"):
        network = ResNet(50)
    try:
        found = {k: v for k, v in load_file(file).items() if not k.startswith("fc.")}
    except SafetensorError as error:
        raise TrainingError(f"{file} is damaged ({error}). Fetch it again.") from None
    wanted = network.state_dict()
    faults = {
        "lacks": [key for key in wanted if key not in found],
        "also has": [key for key in found if key not in wanted],
        "has another shape in": [
            k for k in wanted if k in found and found[k].shape != wanted[k].shape
        ],
    }
    if any(faults.values()):
        causes = "; it ".join(f"{how} {some(keys, 2)}" for how, keys in faults.items() if keys)
        raise TrainingError(
            f"{file} is not a ResNet-50 as timm and torchvision save it: it {causes}. "
            "Set model.weights to one that is."
        )
    network.load_state_dict(found, assign=True)
    return network.float().eval().requires_grad_(False)


@cache
def _checked(file: Path, content: str) -> str:
    load_resnet50(file)
    return content


class _Trunk:
    def __init__(self, file: Path, content: str, size: int, device: str) -> None:
        self._network, self._size, self._device = load_resnet50(file).to(device), size, device
        self.width = self._network.width
        self.digest = digest(content, size, code_digest("models"))

    def __call__(self, windows: np.ndarray) -> np.ndarray:
        step = max(1, _BATCH_PIXELS // self._size**2)
        batches = torch.tensor(windows).split(step)
        with torch.autocast(self._device, enabled=False):  # All fits share these, in any precision.
            return torch.cat([self._network(self._pictures(b)).cpu() for b in batches]).numpy()

    def _pictures(self, windows: Tensor) -> Tensor:
        """Frames lie side by side. A masked channel is the picture's mean."""
        grey = windows.to(self._device).transpose(1, 2).flatten(2)[:, None]
        grey = grey - grey.nanmean(dim=(2, 3), keepdim=True)
        deviation = grey.square().nanmean(dim=(2, 3), keepdim=True).sqrt()
        grey = (grey / deviation.clamp(min=1e-6)).nan_to_num(0.0)
        grey = functional.interpolate(grey, (self._size,) * 2, mode="bilinear", antialias=True)
        return grey.expand(-1, 3, -1, -1).contiguous(memory_format=torch.channels_last)

    def save(self, folder: Path) -> None:
        save_weights(self._network, folder / _FILE)


_trunk = lru_cache(maxsize=1)(_Trunk)
