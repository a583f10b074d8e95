"""Which windows an epoch trains on. An estimator gets a single draw."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import Annotated

import numpy as np
from pydantic import Field

from ictal.core.settings import ADDED, Component, Registry
from ictal.training.windows import LabelledWindows


class Sampler(Component):
    """Chooses the training windows of one epoch."""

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
    """The fewest windows in a draw, up to `windows`. A class that is too small is repeated."""

    def draw(self, windows: LabelledWindows, rng: np.random.Generator) -> np.ndarray:
        return rng.permutation(np.concatenate(self._by_class(windows, rng)))

    def _by_class(self, windows: LabelledWindows, rng: np.random.Generator) -> list[np.ndarray]:
        pools = [np.flatnonzero(windows.labels == label) for label in np.unique(windows.labels)]
        wanted = max(self.min_windows // len(pools), min(map(len, pools)))
        each = max(1, min(self.windows // len(pools), wanted))
        return [_exactly(each, pool, rng) for pool in pools]


class BalancedBatches(Balanced):
    """As `balanced`, but the classes take turns, so that each batch is balanced too."""

    def draw(self, windows: LabelledWindows, rng: np.random.Generator) -> np.ndarray:
        return np.stack(self._by_class(windows, rng), axis=1).ravel()


class PerPatient(Sampler):
    """The same number of windows from each patient and class. A class that one lacks is skipped."""

    windows: int = Field(100, ge=2)
    """The windows of each patient in a draw. A class that is too small is repeated."""

    def draw(self, windows: LabelledWindows, rng: np.random.Generator) -> np.ndarray:
        classes = windows.pools(np.arange(len(windows)))
        each = max(1, self.windows // len(classes))
        pools = [pool for by_patient in classes for pool in by_patient]
        return rng.permutation(np.concatenate([_exactly(each, pool, rng) for pool in pools]))


@dataclass(frozen=True)
class Oversampling:
    """Chosen windows, which are added to a draw until they are some share of it."""

    pools: list[list[np.ndarray]]
    """Their indices by class and then by patient. Classes count alike, and so do their patients."""
    share: float

    def add_to(self, picks: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        wanted, found = max(1, round(len(picks) * self.share / (1 - self.share))), [picks]
        for own, of_class in zip(self.pools, _evenly(wanted, len(self.pools), rng), strict=True):
            counts = _evenly(of_class, len(own), rng)
            found += [_exactly(count, pool, rng) for pool, count in zip(own, counts, strict=True)]
        return rng.permutation(np.concatenate(found))


def _evenly(total: int, parts: int, rng: np.random.Generator) -> list[int]:
    return (total // parts + (rng.permutation(parts) < total % parts)).tolist()


def _exactly(count: int, pool: np.ndarray, rng: np.random.Generator) -> np.ndarray:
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
