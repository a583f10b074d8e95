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


AUGMENTATIONS: Registry[Augmentation] = Registry(
    "augmentation", {"scale": f"{__name__}:Scale", "mirror": f"{__name__}:Mirror"}
)
