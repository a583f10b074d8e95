"""A rule that compares the heart rate with the same patient's rate a little earlier."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
from pydantic import Field

from ictal.core.settings import IncompatibleSettings
from ictal.features.preprocessing import Frames
from ictal.models.base import Estimator, Fitted, InputSpec


class RateRise(Estimator):
    """Scores the features `heart-rate` as current rate / (current rate + baseline rate).

    So 0.5 means no change, and 0.6 a rise by half. It has no weights to train. Until there is a
    baseline, as at the start of a recording, the signal is unscored.
    """

    recent: int = Field(120, ge=1)
    """The baseline is the median rate of this many frames. By default there is one frame a
    second."""
    lag: int = Field(30, ge=1)
    """The baseline ends this many frames ago, so that a slow rise does not become its own
    baseline."""

    LEARNS = False

    def check(self, spec: InputSpec) -> None:
        if (spec.frames, spec.channels, spec.features, spec.classes) != (1, 1, 1, 2):
            raise IncompatibleSettings(
                f"the model {self.name!r} is for detection, with the features heart-rate and no "
                "window_s."
            )

    def reach(self, spec: InputSpec) -> tuple[int, int]:
        return self.recent + self.lag, 0

    def fit(self, *examples: object, **options: object) -> Fitted:
        return Fitted(_Rule(self), 1, {})

    def load(self, folder: Path, spec: InputSpec) -> "_Rule":
        return _Rule(self)


@dataclass(frozen=True)
class _Rule:
    options: RateRise

    def slide(self, frames: Frames, start: int, stop: int) -> np.ndarray:
        now = pd.Series(frames[start:stop].ravel())
        recent = now.rolling(self.options.recent, min_periods=1).median().shift(self.options.lag)
        return (now / (now + recent)).to_numpy(np.float32)

    def predict_proba(self, windows: np.ndarray) -> np.ndarray:
        last = np.array([self.slide(window, 0, len(window))[-1] for window in windows])
        return np.stack([1 - last, last], axis=1)

    def save(self, folder: Path) -> None:
        """Write nothing. The rule is only its options, and the bundle's manifest has those."""
