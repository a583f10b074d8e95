"""One fit: a recipe with its windows, seed and device."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np

from ictal.models.base import Examples, InputSpec
from ictal.training.augment import Augmenter
from ictal.training.samplers import Balanced
from ictal.training.settings import TrainingSettings
from ictal.training.windows import LabelledWindows

_TYPES_MAX_GB = 1
_HOLDOUT_VALUES = 2**28


@dataclass(frozen=True)
class Job:
    recipe: TrainingSettings
    train: LabelledWindows
    holdout: LabelledWindows | None
    rounds: int | None
    """Train for exactly this many epochs or trees."""
    seed: int
    device: str
    mix: Callable[[np.ndarray, np.random.Generator], np.ndarray] | None = None
    """Adds to each of the sampler's draws."""
    checkpoints: Iterator[Path] | None = None
    """A file for each phase of gradient descent in turn."""

    @property
    def spec(self) -> InputSpec:
        frames, channels, features = self.train.shape
        return replace(self.recipe.spec, frames=frames, channels=channels, features=features)

    @property
    def most_in_memory(self) -> int | None:
        """How many windows an estimator may hold."""
        max_gb = self.recipe.training.max_gb or (_TYPES_MAX_GB if self.recipe.classes else None)
        return max(2, int(max_gb * 1e9 / 4 / math.prod(self.train.shape))) if max_gb else None

    def at_most(self, windows: int, values: int) -> int:
        """Cut a sample that is held in memory, where features are far larger than their store."""
        if not self.recipe.features.BY_WINDOW:
            return windows
        return min(windows, max(2, values // math.prod(self.train.shape)))

    def rng(self, *stream: int) -> np.random.Generator:
        return np.random.default_rng([self.seed, *stream])

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        """The training windows of one epoch."""
        picks = self.recipe.sampler.draw(self.train, rng)
        return self.mix(picks, rng) if self.mix else picks

    @cached_property
    def _augmenters(self) -> list[Augmenter]:
        return [augmentation.bind(self.recipe) for augmentation in self.recipe.augment]

    def augmented(self, picks: np.ndarray, rng: np.random.Generator, length: int = 1) -> Examples:
        windows, classes = self.train.take(picks, length)
        for augment in self._augmenters:
            augment(windows, rng)
        return windows, classes

    def holdout_sample(self) -> Examples | None:
        """A fixed, balanced sample of the holdout patients' windows."""
        if self.holdout is None:
            return None
        most = self.at_most(self.recipe.training.holdout_windows, _HOLDOUT_VALUES)
        sampler = Balanced(name="balanced", windows=most)
        return self.holdout.take(sampler.draw(self.holdout, self.rng()))
