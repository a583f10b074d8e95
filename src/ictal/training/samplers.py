"""Which windows an epoch trains on. An estimator gets a single draw."""

from abc import abstractmethod
from typing import Annotated

import numpy as np
from pydantic import Field

from ictal.core.settings import ADDED, Component, Registry
from ictal.training.windows import LabelledWindows


class Sampler(Component):
    @abstractmethod
    def draw(self, windows: LabelledWindows, rng: np.random.Generator) -> np.ndarray:
        """Return indices into `windows`, shuffled."""


class Natural(Sampler):
    """Windows at the classes' own frequencies."""

    windows: int = Field(1_000_000, ge=2)
    """The most windows in a draw."""

    def draw(self, windows: LabelledWindows, rng: np.random.Generator) -> np.ndarray:
        return rng.choice(len(windows), min(self.windows, len(windows)), replace=False)


class Balanced(Sampler):
    """As many windows of each class as the rarest has, drawn anew each epoch."""

    windows: int = Field(1_000_000, ge=2)
    """The most windows in a draw."""
    min_windows: Annotated[int, ADDED] = Field(0, ge=0)
    """The fewest, up to `windows`. A class that is too small for that is gone through again."""

    def draw(self, windows: LabelledWindows, rng: np.random.Generator) -> np.ndarray:
        return rng.permutation(np.concatenate(self._by_class(windows, rng)))

    def _by_class(self, windows: LabelledWindows, rng: np.random.Generator) -> list[np.ndarray]:
        pools = [np.flatnonzero(windows.labels == label) for label in np.unique(windows.labels)]
        wanted = max(self.min_windows // len(pools), min(map(len, pools)))
        each = max(1, min(self.windows // len(pools), wanted))
        return [exactly(each, pool, rng) for pool in pools]


class BalancedBatches(Balanced):
    """As `balanced`, but the classes take turns, so that each batch is balanced too."""

    def draw(self, windows: LabelledWindows, rng: np.random.Generator) -> np.ndarray:
        return np.stack(self._by_class(windows, rng), axis=1).ravel()


class PerPatient(Sampler):
    """As many windows of each patient and class. Nothing makes up for a class that one lacks."""

    windows: int = Field(100, ge=2)
    """For each patient. A class that is too small for its share is gone through again."""

    def draw(self, windows: LabelledWindows, rng: np.random.Generator) -> np.ndarray:
        classes = windows.pools(np.arange(len(windows)))
        each = max(1, self.windows // len(classes))
        pools = [pool for by_patient in classes for pool in by_patient]
        return rng.permutation(np.concatenate([exactly(each, pool, rng) for pool in pools]))


def exactly(count: int, pool: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Draw from a pool, with repeats only once it is used up."""
    return np.resize(rng.choice(pool, min(count, len(pool)), replace=False), count)


SAMPLERS: Registry[Sampler] = Registry(
    "sampler",
    {
        "balanced": f"{__name__}:Balanced",
        "balanced-batches": f"{__name__}:BalancedBatches",
        "natural": f"{__name__}:Natural",
        "per-patient": f"{__name__}:PerPatient",
    },
)
