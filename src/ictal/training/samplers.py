"""Which windows an epoch trains on. An estimator gets a single draw."""

from abc import abstractmethod

import numpy as np
from pydantic import Field

from ictal.core.settings import Part, Registry
from ictal.training.windows import Windows


class Sampler(Part):
    @abstractmethod
    def draw(self, windows: Windows, rng: np.random.Generator) -> np.ndarray:
        """Return indices into `windows`, shuffled."""


class Natural(Sampler):
    """Windows at the classes' own frequencies."""

    windows: int = Field(1_000_000, ge=2)
    """The most windows in a draw."""

    def draw(self, windows: Windows, rng: np.random.Generator) -> np.ndarray:
        return rng.choice(len(windows), min(self.windows, len(windows)), replace=False)


class Balanced(Sampler):
    """As many windows of each class as the rarest has, drawn anew each epoch."""

    windows: int = Field(1_000_000, ge=2)
    """The most windows in a draw."""

    def draw(self, windows: Windows, rng: np.random.Generator) -> np.ndarray:
        pools = [np.flatnonzero(windows.labels == label) for label in np.unique(windows.labels)]
        each = max(1, min(self.windows // len(pools), *map(len, pools)))
        return rng.permutation(np.concatenate([rng.choice(p, each, replace=False) for p in pools]))


SAMPLERS: Registry[Sampler] = Registry(
    "sampler", {"balanced": f"{__name__}:Balanced", "natural": f"{__name__}:Natural"}
)
