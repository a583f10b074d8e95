"""One fit of one model: its settings, windows and seed, and the strategy that carries it out."""

import math
from abc import abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import ClassVar

import numpy as np

from ictal.core.parallel import pick_device
from ictal.core.threads import threads
from ictal.models.base import Examples, Fitted, InputSpec
from ictal.training.augment import Augmenter
from ictal.training.samplers import Balanced, Oversampling
from ictal.training.settings import StrategySettings, TrainingSettings
from ictal.training.windows import LabelledWindows

_VALIDATION_VALUES = 2**28


@dataclass(frozen=True)
class Job:
    """All that one fit needs. It knows nothing of folds, patients or the cache."""

    settings: TrainingSettings
    train: LabelledWindows
    validation: LabelledWindows | None
    rounds: int | None
    """Train for exactly this many epochs or trees."""
    seed: int
    device: str
    oversampling: Oversampling | None = None
    """Windows to add to each of the sampler's draws."""
    checkpoints: Iterator[Path] | None = None
    """A file for each phase of gradient descent in turn."""
    parent: Path | None = None
    """The folder of the bundle that `settings.parent` names."""
    loaders: int | None = None
    """As `compute.loaders`."""

    def run(self) -> Fitted:
        """Train the model by the strategy that the settings name."""
        if self.parent and not self.settings.learns:
            return Fitted(self.settings.model.load(self.parent, self.settings.spec), 1, {})
        strategy = self.settings.training
        assert isinstance(strategy, Strategy)
        return strategy.fit(self)

    @property
    def spec(self) -> InputSpec:
        frames, channels, features = self.train.shape
        return replace(self.settings.spec, frames=frames, channels=channels, features=features)

    @property
    def most_in_memory(self) -> int | None:
        """How many windows an estimator may hold."""
        max_gb = self.settings.training.max_gb or self.settings.task_spec.max_gb
        return max(2, int(max_gb * 1e9 / 4 / math.prod(self.train.shape))) if max_gb else None

    @property
    def most_for_validation(self) -> int:
        """How many validation windows are scored after each epoch."""
        return self.at_most(self.settings.training.holdout_windows, _VALIDATION_VALUES)

    def at_most(self, windows: int, values: int) -> int:
        """Limit a sample in memory to this many values, if features are computed by window."""
        if not self.settings.features.BY_WINDOW:
            return windows
        return min(windows, max(2, values // math.prod(self.train.shape)))

    def rng(self, *stream: int) -> np.random.Generator:
        """Return a generator for one purpose, such as an epoch, so a resumed fit draws the same."""
        return np.random.default_rng([self.seed, *stream])

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        """Return the indices of one epoch's training windows."""
        picks = self.settings.sampler.draw(self.train, rng)
        for added in filter(None, (self._rejected, self.oversampling)):
            picks = added.add_to(picks, rng)
        return picks

    @cached_property
    def _rejected(self) -> Oversampling | None:
        sampler, windows = self.settings.sampler, self.train
        weights = np.array([sampler.weights.get(name, 1) for name in windows.corpora])
        picks = windows.rejected[weights[windows.corpus[windows.rejected]] > 0]
        has_any = len(picks) and sampler.rejected
        return Oversampling(windows.pools(picks), sampler.rejected) if has_any else None

    @cached_property
    def _augmenters(self) -> list[Augmenter]:
        return [augmentation.bind(self.settings) for augmentation in self.settings.augment]

    def augmented(self, picks: np.ndarray, rng: np.random.Generator, length: int = 1) -> Examples:
        """Read some training windows and their classes, and augment the windows."""
        return self._augment(self.train.take(picks, length), rng)

    def _augment(self, examples: Examples, rng: np.random.Generator) -> Examples:
        for augment in self._augmenters:
            augment(examples[0], rng)
        return examples

    def loaded(
        self,
        batches: Iterable[np.ndarray],
        rng: np.random.Generator,
        length: int = 1,
        others: Sequence["Job"] = (),
    ) -> Iterator[list[Examples]]:
        """Yield `augmented` of each batch, for this job and any `others`, working ahead.

        Several threads read, but only one augments, so `rng` is drawn from in a fixed order.
        """
        jobs = [self, *others]
        count = 2 * (pick_device(self.device) != "cpu") if self.loaders is None else self.loaders
        if any(job.settings.features.PLUGIN for job in jobs):  # It may keep state between calls.
            count = min(count, 1)

        def read(picks: np.ndarray) -> list[Examples]:
            return [job.train.take(picks, length) for job in jobs]

        def augment(found: list[Examples]) -> list[Examples]:
            return [job._augment(own, rng) for job, own in zip(jobs, found, strict=True)]

        with threads(count) as readers, threads(min(count, 1)) as augmenter:
            yield from augmenter.map(augment, readers.map(read, batches))

    def validation_sample(self) -> Examples | None:
        """Return a fixed, balanced sample of the validation windows."""
        if self.validation is None:
            return None
        sampler = Balanced(name="balanced", windows=self.most_for_validation)
        return self.validation.take(sampler.draw(self.validation, self.rng()))


class Strategy(StrategySettings):
    """A way to get from training windows to a model, in one phase or several."""

    NETWORKS: ClassVar[int] = 1
    """How many networks of the model's size it trains at once."""

    @abstractmethod
    def fit(self, job: Job) -> Fitted: ...

    def passes(self, job: Job) -> float:
        """Return the most work that a fit takes, as a number of windows to train a model on once.

        It reads no windows. An estimator's rounds count as one pass.
        """
        drawn, optimizer = len(job.draw(job.rng())), job.settings.optimizer
        return drawn * optimizer.epochs if optimizer else min(drawn, job.most_in_memory or drawn)
