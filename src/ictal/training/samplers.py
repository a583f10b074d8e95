"""Which windows an epoch trains on. An estimator gets a single draw."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Annotated

import numpy as np
from numpy.typing import ArrayLike
from pydantic import Field

from ictal.core.settings import ADDED, Component, Name, Registry
from ictal.models.base import TrainingError
from ictal.training.windows import LabelledWindows, rows_by_owner


class Sampler(Component):
    """Chooses the training windows of one epoch."""

    weights: Annotated[dict[Name, Annotated[float, Field(ge=0)]], ADDED] = {}  # noqa: RUF012
    """A factor on how much of a draw comes from a corpus, by its name. The default is 1. A corpus
    with 0 is not trained on, but is still scored."""
    rejected: Annotated[float, ADDED] = Field(0.1, ge=0, le=0.9)
    """Windows of the events that readers rejected are added to each draw, until they are this share
    of it. With 0 they count as any other background."""

    @abstractmethod
    def draw(self, windows: LabelledWindows, rng: np.random.Generator) -> np.ndarray:
        """Return indices into `windows`, shuffled."""

    def _weights(self, windows: LabelledWindows) -> np.ndarray:
        """Return the weight of each of the windows' corpora."""
        weights = np.array([self.weights.get(name, 1) for name in windows.corpora], float)
        classes = np.unique(windows.labels)
        if len(np.unique(windows.labels[weights[windows.corpus] > 0])) < len(classes):
            raise TrainingError(
                "sampler.weights leaves a class with no windows to train on. Give a corpus that "
                "has them a weight above 0."
            )
        return weights

    def _from_pool(
        self, count: int, pool: np.ndarray, windows: LabelledWindows, rng: np.random.Generator
    ) -> np.ndarray:
        """Draw from a pool, in which a window's chance is in proportion to its corpus's weight."""
        if not self.weights:
            return _exactly(count, pool, rng)
        weights, parts = self._weights(windows), list(rows_by_owner(windows.corpus[pool]))
        sizes = [weights[corpus] * len(rows) for corpus, rows in parts]
        return rng.permutation(_in_proportion(count, [pool[rows] for _, rows in parts], sizes, rng))


class Natural(Sampler):
    """Windows at the classes' own frequencies."""

    windows: int = Field(1_000_000, ge=2)
    """The most windows in a draw."""

    def draw(self, windows: LabelledWindows, rng: np.random.Generator) -> np.ndarray:
        count = min(self.windows, len(windows))
        return self._from_pool(count, np.arange(len(windows)), windows, rng)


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
        return [self._from_pool(each, pool, windows, rng) for pool in pools]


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
        if not self.weights:
            return rng.permutation(np.concatenate([_exactly(each, pool, rng) for pool in pools]))
        weights = self._weights(windows)
        sizes = [weights[windows.corpus[pool]].mean() for pool in pools]
        return rng.permutation(_in_proportion(max(2, round(each * sum(sizes))), pools, sizes, rng))


class PerCorpus(Sampler):
    """As many windows of each class, shared out among the corpora and then evenly among patients.

    A corpus counts as the square root of its number of patients, times its weight. So hours of easy
    background do not crowd out the few minutes that are hard.
    """

    windows: int = Field(10_000, ge=2)
    """The windows in a draw."""
    background: float = Field(0.5, ge=0, lt=1)
    """The fraction of the background that comes from the `background` corpora, if there are any."""
    simulated: float = Field(0.2, ge=0, lt=1)
    """The fraction of the seizures that are those which `copies` simulates, if there are any."""

    def draw(self, windows: LabelledWindows, rng: np.random.Generator) -> np.ndarray:
        weights, is_free = self._weights(windows), np.array([*windows.corpora.values()])
        classes, found = windows.pools(np.flatnonzero(weights[windows.corpus] > 0)), []
        for label, pools in enumerate(classes):
            corpus = windows.corpus[[pool[0] for pool in pools]]
            sizes, free = weights[corpus] / np.sqrt(np.bincount(corpus)[corpus]), is_free[corpus]
            if free.any() and not free.all():
                share = self.simulated if label else self.background
                sizes *= np.where(free, share / sizes[free].sum(), (1 - share) / sizes[~free].sum())
            found.append(_in_proportion(max(1, self.windows // len(classes)), pools, sizes, rng))
        return rng.permutation(np.concatenate(found))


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


def _in_proportion(
    total: int, pools: Sequence[np.ndarray], sizes: ArrayLike, rng: np.random.Generator
) -> np.ndarray:
    """Draw from each pool in proportion to its size. Which way a count is rounded is random."""
    ends = np.cumsum(sizes) / np.sum(sizes)
    counts = np.diff(np.floor(np.r_[0, ends[:-1], 1] * total + rng.random())).astype(int)
    return np.concatenate([_exactly(n, pool, rng) for n, pool in zip(counts, pools, strict=True)])


def _exactly(count: int, pool: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Draw from a pool, with repeats only once it is used up."""
    return np.resize(rng.choice(pool, min(count, len(pool)), replace=False), count)


SAMPLERS: Registry[Sampler] = Registry(
    "sampler",
    {
        "balanced": f"{__name__}:Balanced",
        "balanced-batches": f"{__name__}:BalancedBatches",
        "natural": f"{__name__}:Natural",
        "per-corpus": f"{__name__}:PerCorpus",
        "per-patient": f"{__name__}:PerPatient",
    },
)
