"""Augmentation of feature windows, in training only."""

from abc import abstractmethod
from collections.abc import Callable
from typing import Annotated, ClassVar

import numpy as np
from pydantic import Field

from ictal.core.settings import ADDED, Component, Registry
from ictal.features.preprocessing import Preprocessing

_HIGH_PASS_HZ = (0.1, 2)
_LOW_PASS_HZ = (25, 100)
_MAINS_HZ = (50, 60)
_HUM_WIDTH_HZ = 2
_PIVOT_HZ = 10

Augmenter = Callable[[np.ndarray, np.random.Generator], None]
"""Changes (n, frames, channels, features) windows in place."""


class Augmentation(Component):
    """A random change to the training windows.

    To add one, subclass this in a file in the project's `plugins` folder and define `bind`. Each
    annotated field of the subclass becomes an option in `params.yaml`.
    """

    MOVES_FRAMES: ClassVar[bool] = False
    """Whether it shifts or reorders frames in time. A `SequenceNetwork` refuses it then, since the
    labels of the seconds would no longer match."""

    @abstractmethod
    def bind(self, preprocessing: Preprocessing) -> Augmenter:
        """Prepare it for a montage and features, or raise a ValueError that says why not.

        Parameters
        ----------
        preprocessing : Preprocessing
            It has the channels' names as `montage.names`, the `FeatureSet` as `features`, and
            (frames, channels, features) as `window_shape`.

        Returns
        -------
        callable
            It takes unscaled windows, shape (n, frames, channels, features), and a NumPy generator
            for all of its random numbers. It changes the windows in place. A masked channel is NaN.
        """


class Scale(Augmentation):
    """Multiplies each window's signal by a random gain."""

    spread: float = Field(0.2, ge=0, lt=1)
    """The gain is uniform from 1 - spread to 1 + spread."""
    factor: Annotated[float, ADDED] = Field(1, ge=1)
    """That is multiplied by a gain from 1 / factor to factor, whose logarithm is uniform."""

    def bind(self, preprocessing: Preprocessing) -> Augmenter:
        if (response := preprocessing.features.gain_response()) is None:
            raise ValueError(f"the features {preprocessing.features.name!r} cannot be rescaled.")

        def scale(windows: np.ndarray, rng: np.random.Generator) -> None:
            gains = rng.uniform(1 - self.spread, 1 + self.spread, (len(windows), 1, 1, 1))
            if self.factor > 1:
                gains *= self.factor ** rng.uniform(-1, 1, gains.shape)
            windows += (np.log(gains) * response).astype(np.float32)

        return scale


class Mirror(Augmentation):
    """Swaps the left and right sides of the head."""

    p: float = Field(0.5, ge=0, le=1)
    """The share of windows that are mirrored."""

    def bind(self, preprocessing: Preprocessing) -> Augmenter:
        if preprocessing.features.POOLS_CHANNELS:
            raise ValueError(
                f"the features {preprocessing.features.name!r} have no left and right."
            )
        order = preprocessing.montage.mirror_order()

        def mirror(windows: np.ndarray, rng: np.random.Generator) -> None:
            chosen = rng.random(len(windows)) < self.p
            windows[chosen] = windows[chosen][:, :, order]

        return mirror


class Flip(Augmentation):
    """Reverses the order of the frames."""

    p: float = Field(0.5, ge=0, le=1)
    """The share of windows that are reversed."""

    MOVES_FRAMES = True

    def bind(self, preprocessing: Preprocessing) -> Augmenter:
        if preprocessing.window_shape[0] < 2:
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

    def bind(self, preprocessing: Preprocessing) -> Augmenter:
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
                window[hidden & real] = window.mean(where=real) if real.any() else 0

        return hide


def _spectrum(preprocessing: Preprocessing) -> tuple[np.ndarray, np.ndarray]:
    """The features that are a log spectrum, and their frequencies."""
    if (hertz := preprocessing.features.frequencies()) is None:
        raise ValueError(f"it needs rhythms or log-spectra, not {preprocessing.features.name!r}.")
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

    def bind(self, preprocessing: Preprocessing) -> Augmenter:
        columns, hertz = _spectrum(preprocessing)

        def tilt(windows: np.ndarray, rng: np.random.Generator) -> None:
            powers = rng.uniform(-self.spread, self.spread, (len(windows), 1))
            _add(windows, columns, powers * np.log(hertz / _PIVOT_HZ))

        return tilt


class Filters(Augmentation):
    """Shapes the spectrum as a recorder would: a high-pass at 0.1 to 2 Hz, a low-pass from 25."""

    p: float = Field(0.5, ge=0, le=1)
    """The share of windows that are filtered."""

    def bind(self, preprocessing: Preprocessing) -> Augmenter:
        columns, hertz = _spectrum(preprocessing)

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

    def bind(self, preprocessing: Preprocessing) -> Augmenter:
        (columns, hertz), sfreq = _spectrum(preprocessing), preprocessing.features.sfreq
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

    def bind(self, preprocessing: Preprocessing) -> Augmenter:
        if preprocessing.frame_shape[0] < 2:
            raise ValueError("the features have a single channel.")

        def drop(windows: np.ndarray, rng: np.random.Generator) -> None:
            present = ~np.isnan(windows[..., 0]).all(axis=1)
            draws = rng.random(present.shape) * present
            limits = np.minimum(rng.uniform(0, self.most, len(windows)), draws.max(axis=1))
            windows.swapaxes(1, 2)[draws < limits[:, None]] = np.nan

        return drop


AUGMENTATIONS: Registry[Augmentation] = Registry(
    "augmentation",
    {
        "scale": f"{__name__}:Scale",
        "mirror": f"{__name__}:Mirror",
        "flip": f"{__name__}:Flip",
        "spec-augment": f"{__name__}:SpecAugment",
        "age": f"{__name__}:Age",
        "filters": f"{__name__}:Filters",
        "mains": f"{__name__}:Mains",
        "drop-channels": f"{__name__}:DropChannels",
    },
    plugin_base=f"{__name__}:Augmentation",
)
