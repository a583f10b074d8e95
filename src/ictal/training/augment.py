"""Augmentation of feature windows, in training only."""

from abc import abstractmethod
from collections.abc import Callable

import numpy as np
from pydantic import Field

from ictal.core.settings import Part, Registry
from ictal.features.frontend import FrontEnd

Augmenter = Callable[[np.ndarray, np.random.Generator], None]
"""Changes (n, frames, channels, features) windows in place."""


class Augmentation(Part):
    @abstractmethod
    def bind(self, front: FrontEnd) -> Augmenter:
        """Fit it to a montage and features, or raise a ValueError that says why it cannot be."""


class Scale(Augmentation):
    """Multiplies each window's signal by a random gain."""

    spread: float = Field(0.2, ge=0, lt=1)
    """The gain is uniform from 1 - spread to 1 + spread."""

    def bind(self, front: FrontEnd) -> Augmenter:
        if (response := front.features.gain_response()) is None:
            raise ValueError(f"the features {front.features.name!r} cannot be rescaled.")

        def scale(windows: np.ndarray, rng: np.random.Generator) -> None:
            gains = rng.uniform(1 - self.spread, 1 + self.spread, (len(windows), 1, 1, 1))
            windows += (np.log(gains) * response).astype(np.float32)

        return scale


class Mirror(Augmentation):
    """Swaps the left and right sides of the head."""

    p: float = Field(0.5, ge=0, le=1)
    """The share of windows that are mirrored."""

    def bind(self, front: FrontEnd) -> Augmenter:
        if front.features.POOLS_CHANNELS:
            raise ValueError(f"the features {front.features.name!r} have no left and right.")
        order = front.montage.mirror_order()

        def mirror(windows: np.ndarray, rng: np.random.Generator) -> None:
            chosen = rng.random(len(windows)) < self.p
            windows[chosen] = windows[chosen][:, :, order]

        return mirror


class Flip(Augmentation):
    """Reverses the order of the frames."""

    p: float = Field(0.5, ge=0, le=1)
    """The share of windows that are reversed."""

    def bind(self, front: FrontEnd) -> Augmenter:
        if front.window_shape[0] < 2:
            raise ValueError("a window has a single frame. Raise window_s.")

        def flip(windows: np.ndarray, rng: np.random.Generator) -> None:
            chosen = rng.random(len(windows)) < self.p
            windows[chosen] = windows[chosen, ::-1]

        return flip


class SpecAugment(Augmentation):
    """Hides a band of features and a stretch of time behind the window's mean (Park et al. 2019).

    Each channel of a chosen window gets each of the two masks with a chance of a half.
    """

    p: float = Field(0.5, ge=0, le=1)
    """The share of windows that are chosen."""
    band: float = Field(0.1, ge=0, le=1)
    """The widest band, as a share of the features."""
    stretch: float = Field(0.1, ge=0, le=1)
    """The longest stretch, as a share of the window."""

    def bind(self, front: FrontEnd) -> Augmenter:
        def masks(channels: int, size: int, share: float, rng: np.random.Generator) -> np.ndarray:
            widths = rng.integers(0, int(share * size), (channels, 1), endpoint=True)
            starts, at = rng.integers(0, size - widths, endpoint=True), np.arange(size)
            return (starts <= at) & (at < starts + widths) & (rng.random((channels, 1)) < 0.5)

        def hide(windows: np.ndarray, rng: np.random.Generator) -> None:
            _, frames, channels, features = windows.shape
            for at in np.flatnonzero(rng.random(len(windows)) < self.p):
                window, real = windows[at], ~np.isnan(windows[at])
                times = masks(channels, frames, self.stretch, rng).T[:, :, None]
                hidden = times | masks(channels, features, self.band, rng)
                window[hidden & real] = window.mean(where=real)

        return hide


AUGMENTATIONS: Registry[Augmentation] = Registry(
    "augmentation",
    {
        "scale": f"{__name__}:Scale",
        "mirror": f"{__name__}:Mirror",
        "flip": f"{__name__}:Flip",
        "spec-augment": f"{__name__}:SpecAugment",
        "age": "ictal.training.hospitals:Age",
        "filters": "ictal.training.hospitals:Filters",
        "mains": "ictal.training.hospitals:Mains",
        "drop-channels": "ictal.training.hospitals:DropChannels",
    },
)
