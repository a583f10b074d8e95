"""Steps that turn a model's score for each second into events. None reaches across a gap."""

from abc import abstractmethod
from typing import ClassVar

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from pydantic import Field, field_validator

from ictal.core.settings import Part, Registry
from ictal.signals.timeline import Timeline


class Step(Part):
    NEEDS_EVENTS: ClassVar[bool] = False
    """Whether the step must come after the threshold."""

    @abstractmethod
    def apply(self, track: np.ndarray, timeline: Timeline) -> np.ndarray:
        """Transform scores or, after the threshold, flags."""


class _Filter(Step):
    window_s: int = Field(9, ge=1, le=3601)
    """The length of the window: odd, so that it is centred."""

    @field_validator("window_s")
    @classmethod
    def _check_odd(cls, window_s: int) -> int:
        if window_s % 2 == 0:
            raise ValueError(f"found {window_s}. It must be odd: try {window_s + 1}.")
        return window_s

    @abstractmethod
    def _filter(self, values: np.ndarray) -> np.ndarray: ...

    def apply(self, track: np.ndarray, timeline: Timeline) -> np.ndarray:
        out = np.empty(len(track), np.float32)
        for rows in timeline.slices():
            out[rows] = self._filter(track[rows].astype(float))
        return out > 0.5 if track.dtype == bool else out


class Smooth(_Filter):
    """A moving mean, over the seconds that there are. After the threshold, a majority vote."""

    def _filter(self, values: np.ndarray) -> np.ndarray:
        half, at = self.window_s // 2, np.arange(len(values))
        sums = np.convolve(values, np.ones(self.window_s))[half : half + len(values)]
        return sums / (np.minimum(at, half) + np.minimum(at[::-1], half) + 1)


class Median(_Filter):
    """A moving median, with the ends reflected."""

    def _filter(self, values: np.ndarray) -> np.ndarray:
        padded = np.pad(values, self.window_s // 2, mode="symmetric")
        return np.median(sliding_window_view(padded, self.window_s), axis=1)


def _flags(length: int, firsts: np.ndarray, stops: np.ndarray) -> np.ndarray:
    changes = np.zeros(length + 1, np.int8)
    changes[firsts] += 1
    changes[stops] -= 1
    return np.cumsum(changes[:-1], dtype=np.int8) > 0


class Bridge(Step):
    """Joins events across short pauses."""

    gap_s: float = Field(10, ge=0)
    """The longest pause that is filled."""

    NEEDS_EVENTS = True

    def apply(self, track: np.ndarray, timeline: Timeline) -> np.ndarray:
        firsts, lasts = timeline.runs(track)
        after, before = lasts[:-1], firsts[1:]
        same_segment = timeline.locate(after)[0] == timeline.locate(before)[0]
        filled = same_segment & (before - after - 1 <= self.gap_s)
        return track | _flags(len(track), after[filled] + 1, before[filled])


class MinLength(Step):
    """Drops short events."""

    min_s: float = Field(5, ge=0)
    """The shortest event that is kept."""

    NEEDS_EVENTS = True

    def apply(self, track: np.ndarray, timeline: Timeline) -> np.ndarray:
        firsts, lasts = timeline.runs(track)
        kept = np.diff(timeline.run_spans(firsts, lasts))[:, 0] >= self.min_s - 1e-9
        return _flags(len(track), firsts[kept], lasts[kept] + 1)


STEPS: Registry[Step] = Registry(
    "step",
    {
        "smooth": f"{__name__}:Smooth",
        "median": f"{__name__}:Median",
        "threshold": "ictal.scoring.postprocess:Threshold",
        "bridge": f"{__name__}:Bridge",
        "min-length": f"{__name__}:MinLength",
    },
)
