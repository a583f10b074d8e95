"""Residual networks (He et al. 2016): a ResNet-18 trained from scratch, and a frozen ResNet-50.

The layers have the names that torchvision's and timm's published weights use. As there, `planes`
are a convolution's feature maps. `backbones` builds one-dimensional networks from the same blocks.
"""

from collections.abc import Sequence
from contextlib import suppress
from functools import cache, lru_cache
from pathlib import Path
from typing import Annotated

import numpy as np
import torch
from pydantic import Field, field_validator
from safetensors import SafetensorError
from safetensors.torch import load_file
from torch import Tensor, nn
from torch.nn import functional

from ictal.core.digest import code_digest, digest, file_sha256
from ictal.core.messages import some
from ictal.core.settings import ADDED, IncompatibleSettings
from ictal.models.base import InputSpec, TrainingError
from ictal.models.network import Frozen, Network
from ictal.models.scaled import save_weights

PUBLISHED_FILE = "model.safetensors"
_TRUNK_FILE = "trunk.safetensors"
_HEAD_UNITS = 64
_BATCH_PIXELS = 2**18


class BasicBlock(nn.Module):
    """A residual block of two convolutions in `dims` dimensions, from `planes` to `width` maps."""

    def __init__(self, planes: int, width: int, stride: int, dims: int) -> None:
        super().__init__()
        self.out = width
        self.conv1, self.bn1 = conv_and_norm(planes, width, 3, stride, dims)
        self.conv2, self.bn2 = conv_and_norm(width, width, 3, 1, dims)
        self.downsample = _shortcut(planes, self.out, stride, dims)

    def forward(self, planes: Tensor) -> Tensor:
        found = self.bn1(self.conv1(planes)).relu_()
        return (self.bn2(self.conv2(found)) + self.downsample(planes)).relu_()


class Bottleneck(nn.Module):
    """A residual block of three convolutions in `dims` dimensions, from `planes` to 4 × `width`."""

    def __init__(self, planes: int, width: int, stride: int, dims: int) -> None:
        super().__init__()
        self.out = 4 * width
        self.conv1, self.bn1 = conv_and_norm(planes, width, 1, 1, dims)
        self.conv2, self.bn2 = conv_and_norm(width, width, 3, stride, dims)
        self.conv3, self.bn3 = conv_and_norm(width, self.out, 1, 1, dims)
        self.downsample = _shortcut(planes, self.out, stride, dims)

    def forward(self, planes: Tensor) -> Tensor:
        found = self.bn1(self.conv1(planes)).relu_()
        found = self.bn2(self.conv2(found)).relu_()
        return (self.bn3(self.conv3(found)) + self.downsample(planes)).relu_()


def conv_and_norm(
    planes: int, out: int, size: int, stride: int = 1, dims: int = 2
) -> tuple[nn.Module, nn.Module]:
    """Return a padded convolution from `planes` to `out` feature maps, and its batch norm."""
    mix, norm = (nn.Conv1d, nn.BatchNorm1d) if dims == 1 else (nn.Conv2d, nn.BatchNorm2d)
    return mix(planes, out, size, stride, size // 2, bias=False), norm(out)


def _shortcut(planes: int, out: int, stride: int, dims: int) -> nn.Module:
    changes = stride > 1 or planes != out
    return nn.Sequential(*(conv_and_norm(planes, out, 1, stride, dims) if changes else ()))


_DEPTHS: dict[int, tuple[type[BasicBlock | Bottleneck], Sequence[int]]] = {
    18: (BasicBlock, (2, 2, 2, 2)),
    50: (Bottleneck, (3, 4, 6, 3)),
}


class ResNet(nn.Module):
    """A ResNet of `depth` 18 or 50, without its last layer.

    It maps images, shape (batch, planes, rows, columns), to shape (batch, `width`). With `dims=1`
    it takes signals, shape (batch, planes, time).
    """

    def __init__(self, depth: int, planes: int = 3, stem: int = 64, dims: int = 2) -> None:
        super().__init__()
        kind, blocks = _DEPTHS[depth]
        self.conv1, self.bn1 = conv_and_norm(planes, stem, 7, 2, dims)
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

    def forward(self, images: Tensor) -> Tensor:
        planes = self.pool(self.bn1(self.conv1(images)).relu_())
        for stage in self._stages:
            planes = stage(planes)
        return planes.mean(dim=tuple(range(2, planes.dim())))


class ResNet18(Network):
    """The ResNet-18 of Nazarikov et al. (2024), trained from scratch.

    Each channel is an image of features against time. The head has a hidden layer, as in the
    authors' code.
    """

    width: int = Field(64, ge=1)
    """The number of feature maps in the first stage. Each later stage doubles it."""

    def build(self, spec: InputSpec) -> nn.Module:
        trunk = ResNet(18, spec.channels, self.width)
        head = (nn.Linear(trunk.width, _HEAD_UNITS), nn.ReLU(), nn.Linear(_HEAD_UNITS, spec.logits))
        return nn.Sequential(_AsImages(), trunk, *head)


class _AsImages(nn.Module):
    def forward(self, windows: Tensor) -> Tensor:
        return windows.permute(0, 2, 3, 1).contiguous(memory_format=torch.channels_last)


def find_weights(source: str) -> Path:
    """Return the weights file of `source`, a folder or a model on the Hugging Face hub.

    The hub is contacted only if its local cache has no copy.
    """
    folder = Path(source).expanduser()
    if folder.exists() or source.startswith((".", "~")) or len(folder.parts) != 2 or folder.anchor:
        if not (folder / PUBLISHED_FILE).is_file():
            raise TrainingError(
                f"model.weights: there is no {folder / PUBLISHED_FILE}. Give the folder that holds "
                "that file, or a name on the Hugging Face hub, as OWNER/MODEL."
            )
        return folder / PUBLISHED_FILE
    from huggingface_hub import hf_hub_download

    with suppress(OSError, ValueError):
        return Path(hf_hub_download(source, PUBLISHED_FILE, local_files_only=True))
    try:
        return Path(hf_hub_download(source, PUBLISHED_FILE))
    except Exception as error:  # The client raises its transport's errors as well as its own.
        raise TrainingError(
            f"model.weights: {source} is no folder, and the Hugging Face hub did not give it "
            f"({type(error).__name__}). Check the name, or copy its {PUBLISHED_FILE} into a "
            "folder and name that."
        ) from None


def _weights_digest(file: Path) -> str:
    return _sha256(file.resolve(), file.stat().st_mtime_ns)


@cache
def _sha256(file: Path, modified_ns: int) -> str:
    return file_sha256(file)


class ResNet50(Frozen):
    """A frozen ResNet-50 with ImageNet weights, of which only a new last layer is trained.

    A window becomes a greyscale image with one row for each channel. The trunk needs no
    statistics of the training data, so its output serves every fold.
    """

    weights: str = "timm/resnet50.a1_in1k"
    """A model on the Hugging Face hub, or a folder that holds its `model.safetensors`."""
    size: int = Field(224, ge=32, le=1024)
    """The height and width that each image is resized to, in pixels. The time taken grows with its
    square."""
    black_and_white: Annotated[tuple[float, float] | None, ADDED] = None
    """The values of the features that are drawn as black and as white, such as [0.5, 4] for
    `log10-spectra`. By default each image is standardised by itself, which hides the amplitude."""

    @field_validator("black_and_white")
    @classmethod
    def _check_range(cls, given: tuple[float, float] | None) -> tuple[float, float] | None:
        if given and given[0] >= given[1]:
            raise ValueError(f"found {list(given)}. Give the lower value first.")
        return given

    def check(self, spec: InputSpec) -> None:
        if not spec.names:
            raise IncompatibleSettings(
                f"the model {self.name!r} needs a row for each channel, and these features pool "
                "the channels."
            )

    def external_digest(self) -> str:
        file = find_weights(self.weights)
        return _checked_digest(file, _weights_digest(file))

    def trunk(self, device: str) -> "_Trunk":
        file = find_weights(self.weights)
        return _cached_trunk(file, _weights_digest(file), self.size, self.black_and_white, device)

    def saved_trunk(self, folder: Path, device: str) -> "_Trunk":
        file = folder / _TRUNK_FILE
        return _Trunk(file, _weights_digest(file), self.size, self.black_and_white, device)


def load_resnet50(file: Path) -> ResNet:
    """Load a ResNet-50 without its last layer from a safetensors file.

    Raises `TrainingError` if a tensor is missing, unused or of the wrong shape.
    """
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
def _checked_digest(file: Path, content: str) -> str:
    load_resnet50(file)
    return content


class _Trunk(nn.Module):
    """A frozen ResNet-50 that maps windows, (n, frames, channels, features), to (n, width)."""

    def __init__(
        self, file: Path, content: str, size: int, limits: tuple[float, float] | None, device: str
    ) -> None:
        super().__init__()
        self._network, self._size, self._device = load_resnet50(file).to(device), size, device
        self._limits, self.width = limits, self._network.width
        self.digest = digest(content, size, limits, code_digest(__name__))

    def __call__(self, windows: np.ndarray) -> np.ndarray:
        step = max(1, _BATCH_PIXELS // self._size**2)
        batches = torch.tensor(windows).split(step)
        with torch.autocast(self._device, enabled=False):  # All fits use these, in any precision.
            return torch.cat([self.forward(batch).cpu() for batch in batches]).numpy()

    def forward(self, windows: Tensor) -> Tensor:
        return self._network(self._images(windows))

    def _images(self, windows: Tensor) -> Tensor:
        """Lay each window's frames side by side as an image. A masked channel is mid-grey."""
        grey = windows.to(self._device).transpose(1, 2).flatten(2)[:, None]
        if self._limits:  # ImageNet's standardised pixels run from about -2 to 2.
            black, white = self._limits
            grey = (4 * (grey - black) / (white - black) - 2).clamp(-2, 2).nan_to_num(0.0)
        else:
            grey = grey - grey.nanmean(dim=(2, 3), keepdim=True)
            deviation = grey.square().nanmean(dim=(2, 3), keepdim=True).sqrt()
            grey = (grey / deviation.clamp(min=1e-6)).nan_to_num(0.0)
        grey = functional.interpolate(grey, (self._size,) * 2, mode="bilinear", antialias=True)
        return grey.expand(-1, 3, -1, -1).contiguous(memory_format=torch.channels_last)

    def save(self, folder: Path) -> None:
        save_weights(self._network, folder / _TRUNK_FILE)


_cached_trunk = lru_cache(maxsize=1)(_Trunk)
