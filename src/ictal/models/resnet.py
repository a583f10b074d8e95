"""The residual network of He et al. (2016), with the tensor names that published weights use."""

from collections.abc import Sequence
from contextlib import suppress
from functools import cache, lru_cache
from pathlib import Path

import numpy as np
import torch
from pydantic import Field
from safetensors import SafetensorError
from safetensors.torch import load_file
from torch import Tensor, nn
from torch.nn import functional

from ictal.core.digest import code_digest, digest, file_sha256
from ictal.core.messages import some
from ictal.core.settings import IncompatibleSettings
from ictal.models.base import InputSpec, TrainingError
from ictal.models.network import Frozen, Network, save_weights


class Basic(nn.Module):
    def __init__(self, planes: int, width: int, stride: int, dims: int) -> None:
        super().__init__()
        self.out = width
        self.conv1, self.bn1 = convolution(planes, width, 3, stride, dims)
        self.conv2, self.bn2 = convolution(width, width, 3, 1, dims)
        self.downsample = _shortcut(planes, self.out, stride, dims)

    def forward(self, planes: Tensor) -> Tensor:
        found = self.bn1(self.conv1(planes)).relu_()
        return (self.bn2(self.conv2(found)) + self.downsample(planes)).relu_()


class Bottleneck(nn.Module):
    def __init__(self, planes: int, width: int, stride: int, dims: int) -> None:
        super().__init__()
        self.out = 4 * width
        self.conv1, self.bn1 = convolution(planes, width, 1, 1, dims)
        self.conv2, self.bn2 = convolution(width, width, 3, stride, dims)
        self.conv3, self.bn3 = convolution(width, self.out, 1, 1, dims)
        self.downsample = _shortcut(planes, self.out, stride, dims)

    def forward(self, planes: Tensor) -> Tensor:
        found = self.bn1(self.conv1(planes)).relu_()
        found = self.bn2(self.conv2(found)).relu_()
        return (self.bn3(self.conv3(found)) + self.downsample(planes)).relu_()


def convolution(
    planes: int, out: int, size: int, stride: int = 1, dims: int = 2
) -> tuple[nn.Module, nn.Module]:
    """A convolution that keeps the size, but for its stride, and the normalisation after it."""
    mix, norm = (nn.Conv1d, nn.BatchNorm1d) if dims == 1 else (nn.Conv2d, nn.BatchNorm2d)
    return mix(planes, out, size, stride, size // 2, bias=False), norm(out)


def _shortcut(planes: int, out: int, stride: int, dims: int) -> nn.Module:
    changes = stride > 1 or planes != out
    return nn.Sequential(*(convolution(planes, out, 1, stride, dims) if changes else ()))


_DEPTHS: dict[int, tuple[type[Basic | Bottleneck], Sequence[int]]] = {
    18: (Basic, (2, 2, 2, 2)),
    50: (Bottleneck, (3, 4, 6, 3)),
}


class ResNet(nn.Module):
    """Maps pictures, or with one of `dims` signals, to (batch, `width`). It has no last layer."""

    def __init__(self, depth: int, planes: int = 3, stem: int = 64, dims: int = 2) -> None:
        super().__init__()
        kind, blocks = _DEPTHS[depth]
        self.conv1, self.bn1 = convolution(planes, stem, 7, 2, dims)
        self.pool = (nn.MaxPool1d if dims == 1 else nn.MaxPool2d)(3, 2, 1)
        self.width, self._stages = stem, []
        for stage, count in enumerate(blocks):
            layer = nn.Sequential()
            for at in range(count):
                block = kind(self.width, stem * 2**stage, 2 if stage and not at else 1, dims)
                layer.append(block)
                self.width = block.out
            self.add_module(f"layer{stage + 1}", layer)
            self._stages.append(layer)

    def forward(self, pictures: Tensor) -> Tensor:
        planes = self.pool(self.bn1(self.conv1(pictures)).relu_())
        for stage in self._stages:
            planes = stage(planes)
        return planes.mean(dim=tuple(range(2, planes.dim())))


# The network of Nazarikov et al. (2024). Its head is that of their code, with a hidden layer.

_HIDDEN = 64


class ResNet18(Network):
    """A ResNet-18, trained from scratch. Each channel is a plane of features against time."""

    width: int = Field(64, ge=1)
    """The planes of the first stage. Each later one doubles them."""

    def build(self, spec: InputSpec) -> nn.Module:
        trunk = ResNet(18, spec.channels, self.width)
        head = (nn.Linear(trunk.width, _HIDDEN), nn.ReLU(), nn.Linear(_HIDDEN, spec.logits))
        return nn.Sequential(_AsPlanes(), trunk, *head)


class _AsPlanes(nn.Module):
    def forward(self, windows: Tensor) -> Tensor:
        return windows.permute(0, 2, 3, 1).contiguous(memory_format=torch.channels_last)


# ResNet-50 with ImageNet weights, which looks at a window as a picture.

# Finding published weights, in a folder or on the Hugging Face hub.

FILE = "model.safetensors"


def find_weights(source: str) -> Path:
    """Return the file of a folder or of a hub model. The hub is asked only if there is no copy."""
    folder = Path(source).expanduser()
    if folder.exists() or source.startswith((".", "~")) or len(folder.parts) != 2 or folder.anchor:
        if not (folder / FILE).is_file():
            raise TrainingError(
                f"model.weights: there is no {folder / FILE}. Give the folder that holds that "
                "file, or a name on the Hugging Face hub, as OWNER/MODEL."
            )
        return folder / FILE
    from huggingface_hub import hf_hub_download

    with suppress(OSError, ValueError):
        return Path(hf_hub_download(source, FILE, local_files_only=True))
    try:
        return Path(hf_hub_download(source, FILE))
    except Exception as error:  # The client raises its transport's errors as well as its own.
        raise TrainingError(
            f"model.weights: {source} is no folder, and the Hugging Face hub did not give it "
            f"({type(error).__name__}). Check the name, or copy its {FILE} into a folder and "
            "name that."
        ) from None


def weights_digest(file: Path) -> str:
    return _sha256(file.resolve(), file.stat().st_mtime_ns)


@cache
def _sha256(file: Path, changed: int) -> str:
    return file_sha256(file)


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
            raise IncompatibleSettings(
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
