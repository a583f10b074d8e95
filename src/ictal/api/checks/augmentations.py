"""What every augmentation must do."""

import numpy as np

from ictal.api.checks.base import alike, require
from ictal.features.preprocessing import Preprocessing
from ictal.training.augment import Augmentation

_WINDOWS = 64


def _windows(preprocessing: Preprocessing) -> np.ndarray:
    return np.random.default_rng(0).random((_WINDOWS, *preprocessing.window_shape), np.float32)


def _augmented(one: Augmentation, preprocessing: Preprocessing, windows: np.ndarray) -> np.ndarray:
    one.bind(preprocessing)(windows := windows.copy(), np.random.default_rng(1))
    return windows


def changes_windows_in_place(one: Augmentation, preprocessing: Preprocessing) -> None:
    windows = _windows(preprocessing)
    require(
        not alike(_augmented(one, preprocessing, windows), windows),
        f"It changed none of {_WINDOWS} windows. What it returns is ignored, so assign to them, as "
        "in `windows += noise`.",
    )


def is_decided_by_the_seed(one: Augmentation, preprocessing: Preprocessing) -> None:
    first, again = (_augmented(one, preprocessing, _windows(preprocessing)) for _ in range(2))
    require(
        alike(first, again),
        "One seed gave two results. Draw every random number from the generator that it is given.",
    )


def keeps_masked_channels_apart(one: Augmentation, preprocessing: Preprocessing) -> None:
    """A masked channel may move, but it must neither get values nor spread to all the others."""
    windows = _windows(preprocessing)
    windows[::2, :, 0] = np.nan
    found = _augmented(one, preprocessing, windows)
    before, after = (np.isnan(each).mean(axis=(1, 2, 3)) for each in (windows, found))
    require(
        (after >= before).all(),
        "It gives values to a masked channel. Leave what is NaN as it is.",
    )
    require(
        (after[before < 1] < 1).all() and not np.isinf(found).any(),
        "It leaves a whole window NaN, or a value infinite. A masked channel is NaN, so use "
        "functions such as `np.nanmean` across channels.",
    )


CHECKS = (changes_windows_in_place, is_decided_by_the_seed, keeps_masked_channels_apart)
