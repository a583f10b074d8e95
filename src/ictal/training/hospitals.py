"""Augmentation for what differs between hospitals. Gain is `scale`, among the general ones."""

import numpy as np
from pydantic import Field

from ictal.features.frontend import FrontEnd
from ictal.training.augment import Augmentation, Augmenter

_HIGH_PASS_HZ = (0.1, 2)
_LOW_PASS_HZ = (25, 100)
_MAINS_HZ = (50, 60)
_HUM_WIDTH_HZ = 2
_PIVOT_HZ = 10


def _spectrum(front: FrontEnd) -> tuple[np.ndarray, np.ndarray]:
    """The features that are a log spectrum, and their frequencies."""
    if (hertz := front.features.frequencies()) is None:
        raise ValueError(f"it needs rhythms or log-spectra, not {front.features.name!r}.")
    return np.flatnonzero(hertz > 0), hertz[hertz > 0]


def _add(windows: np.ndarray, columns: np.ndarray, changes: np.ndarray) -> None:
    """`changes` has a row for each window, and a column for each of `columns`."""
    spread = np.zeros((len(windows), 1, 1, windows.shape[-1]), np.float32)
    spread[:, 0, 0, columns] = changes
    windows += spread


class Age(Augmentation):
    """Tilts each window's spectrum about 10 Hz, since the young have larger slow waves."""

    spread: float = Field(0.2, ge=0, le=2)
    """Amplitude is multiplied by frequency to a power, which is uniform within this of 0."""

    def bind(self, front: FrontEnd) -> Augmenter:
        columns, hertz = _spectrum(front)

        def tilt(windows: np.ndarray, rng: np.random.Generator) -> None:
            powers = rng.uniform(-self.spread, self.spread, (len(windows), 1))
            _add(windows, columns, powers * np.log(hertz / _PIVOT_HZ))

        return tilt


class Filters(Augmentation):
    """Shapes the spectrum as a recorder would: a high-pass at 0.1 to 2 Hz, a low-pass from 25."""

    p: float = Field(0.5, ge=0, le=1)
    """The share of windows that are filtered."""

    def bind(self, front: FrontEnd) -> Augmenter:
        columns, hertz = _spectrum(front)

        def shape(windows: np.ndarray, rng: np.random.Generator) -> None:
            size = (len(windows), 1)
            high, low = (a * (b / a) ** rng.random(size) for a, b in (_HIGH_PASS_HZ, _LOW_PASS_HZ))
            lost = np.log1p((high / hertz) ** 2) + np.log1p((hertz / low) ** 4)
            _add(windows, columns, -0.5 * lost * (rng.random(size) < self.p))

        return shape


class Mains(Augmentation):
    """Adds hum, or a notch, at 50 or 60 Hz, or where a slow recorder would alias that to."""

    p: float = Field(0.25, ge=0, le=1)
    """The share of windows that get it. The amplitude there changes by 1/e to e² times."""

    def bind(self, front: FrontEnd) -> Augmenter:
        (columns, hertz), sfreq = _spectrum(front), front.features.sfreq
        seen = [abs(mains - sfreq * round(mains / sfreq)) for mains in _MAINS_HZ]
        near = np.abs(hertz - np.array(seen)[:, None]) <= _HUM_WIDTH_HZ

        def hum(windows: np.ndarray, rng: np.random.Generator) -> None:
            size = (len(windows), 1)
            sizes = rng.uniform(-1, 2, size) * (rng.random(size) < self.p)
            _add(windows, columns, near[rng.integers(2, size=len(windows))] * sizes)

        return hum


class DropChannels(Augmentation):
    """Masks channels at random, as though they had not been recorded. One is always kept."""

    most: float = Field(0.6, ge=0, le=1)
    """Each window loses a share of its channels that is uniform from 0 to this."""

    def bind(self, front: FrontEnd) -> Augmenter:
        if front.frame_shape[0] < 2:
            raise ValueError("the features have a single channel.")

        def drop(windows: np.ndarray, rng: np.random.Generator) -> None:
            present = ~np.isnan(windows[..., 0]).all(axis=1)
            draws = rng.random(present.shape) * present
            limits = np.minimum(rng.uniform(0, self.most, len(windows)), draws.max(axis=1))
            windows.swapaxes(1, 2)[draws < limits[:, None]] = np.nan

        return drop
