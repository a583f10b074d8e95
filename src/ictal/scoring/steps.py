"""Steps that turn a model's score for each second into events. None reaches across a gap."""

import math
from abc import abstractmethod
from typing import Annotated, ClassVar, Self

import numpy as np
from pydantic import Field, model_validator

from ictal.core.settings import ADDED, Part, Registry
from ictal.scoring.counts import divide
from ictal.signals.timeline import Timeline


class Step(Part):
    NEEDS_EVENTS: ClassVar[bool] = False
    """Whether the step must come after the threshold."""
    REMEMBERS: ClassVar[bool] = False
    """Whether the distant past bears on it. Its own recent output then sums that past up."""

    @property
    def reach_s(self) -> int:
        """How many seconds on each side of one bear on it."""
        return 0

    @property
    def grid_s(self) -> int:
        """It gives the same on any part of a segment that starts at a multiple of this."""
        return 1

    @abstractmethod
    def apply(self, track: np.ndarray, timeline: Timeline) -> np.ndarray:
        """Transform scores or, after the threshold, flags."""


class _Filter(Step):
    window_s: int = Field(9, ge=1, le=3601)
    """The length of the window: an odd number of steps, so that it is centred."""
    step_s: Annotated[int, ADDED] = Field(1, ge=1)
    """This many seconds count as one value. Set it to `stride_s` to filter whole windows."""

    @model_validator(mode="after")
    def _check_odd(self) -> Self:
        if self.window_s % (2 * self.step_s) != self.step_s:
            nearest = max(self.window_s // self.step_s | 1, 3) * self.step_s
            kind = "odd" if self.step_s == 1 else f"an odd multiple of step_s ({self.step_s})"
            raise ValueError(f"window_s is {self.window_s}. It must be {kind}: try {nearest}.")
        return self

    @property
    def reach_s(self) -> int:
        return (self.window_s + self.step_s) // 2 - 1

    @property
    def grid_s(self) -> int:
        return self.step_s

    @abstractmethod
    def _filter(self, values: np.ndarray, half: int) -> np.ndarray: ...

    def apply(self, track: np.ndarray, timeline: Timeline) -> np.ndarray:
        """A second with no score counts for nothing, and stays without one."""
        out, known = np.empty(len(track), np.float32), ~np.isnan(track)
        filled = np.where(known, track, 0).astype(float)
        for rows in timeline.slices():
            firsts = np.arange(0, rows.stop - rows.start, self.step_s)
            counts = np.diff(firsts, append=rows.stop - rows.start)
            values = divide(*(np.add.reduceat(own[rows], firsts) for own in (filled, known)))
            out[rows] = self._filter(values, self.window_s // self.step_s // 2).repeat(counts)
        out[~known] = np.nan
        return out > 0.5 if track.dtype == bool else out


class Smooth(_Filter):
    """A moving mean, over the seconds that there are. After the threshold, a majority vote."""

    def _filter(self, values: np.ndarray, half: int) -> np.ndarray:
        both = np.nan_to_num(values), ~np.isnan(values)
        sums = (np.convolve(own, np.ones(2 * half + 1))[half : half + len(values)] for own in both)
        return divide(*sums)


class Median(_Filter):
    """A moving median, with the ends reflected."""

    def _filter(self, values: np.ndarray, half: int) -> np.ndarray:
        from scipy.ndimage import median_filter

        padded = np.pad(values, half, mode="symmetric")
        found = median_filter(np.nan_to_num(padded), 2 * half + 1)[half : half + len(values)]
        near = np.convolve(np.isnan(padded), np.ones(2 * half + 1), "valid") > 0
        for at in np.flatnonzero(near & ~np.isnan(values)):
            found[at] = np.nanmedian(padded[at : at + 2 * half + 1])
        return found


def _flags(length: int, firsts: np.ndarray, stops: np.ndarray) -> np.ndarray:
    changes = np.zeros(length + 1, np.int8)
    changes[firsts] += 1
    changes[stops] -= 1
    return np.cumsum(changes[:-1], dtype=np.int8) > 0


def _last_at_least(min_s: float, spans: np.ndarray) -> np.ndarray:
    return np.diff(spans)[:, 0] >= min_s - 1e-9


class Bridge(Step):
    """Joins events across short pauses."""

    gap_s: float = Field(10, ge=0)
    """The longest pause that is filled."""

    NEEDS_EVENTS = True

    @property
    def reach_s(self) -> int:
        return math.floor(self.gap_s)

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

    @property
    def reach_s(self) -> int:
        return math.ceil(self.min_s)

    def apply(self, track: np.ndarray, timeline: Timeline) -> np.ndarray:
        firsts, lasts = timeline.runs(track)
        kept = _last_at_least(self.min_s, timeline.run_spans(firsts, lasts))
        return _flags(len(track), firsts[kept], lasts[kept] + 1)


class Absorb(Step):
    """Drops short events, unless an earlier one that was kept reaches them and takes them in."""

    min_s: float = Field(40, ge=0)
    """The shortest event that stands by itself."""
    gap_s: float = Field(80, ge=0)
    """An event takes in each later one, of any length, while the pause is shorter than this."""

    NEEDS_EVENTS = REMEMBERS = True

    @property
    def reach_s(self) -> int:
        return math.ceil(max(self.min_s, self.gap_s))

    def apply(self, track: np.ndarray, timeline: Timeline) -> np.ndarray:
        firsts, lasts = timeline.runs(track)
        long = _last_at_least(self.min_s, timeline.run_spans(firsts, lasts))
        segment, opens = timeline.locate(firsts)[0], np.ones(len(firsts), bool)
        opens[1:] = (np.diff(segment) > 0) | (firsts[1:] - lasts[:-1] - 1 >= self.gap_s)
        chains, heads = np.unique(np.cumsum(opens)[long] - 1, return_index=True)
        return _flags(len(track), firsts[long][heads], lasts[np.roll(opens, -1)][chains] + 1)


STEPS: Registry[Step] = Registry(
    "step",
    {
        "smooth": f"{__name__}:Smooth",
        "median": f"{__name__}:Median",
        "threshold": "ictal.scoring.postprocess:Threshold",
        "bridge": f"{__name__}:Bridge",
        "min-length": f"{__name__}:MinLength",
        "absorb": f"{__name__}:Absorb",
    },
)
