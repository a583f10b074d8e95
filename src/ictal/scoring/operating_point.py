"""Calibration: finding the threshold that meets a budget of false alarms, or a sensitivity.

The count of false alarms does not rise steadily as the threshold falls, because alarms merge, and
one that never stops is a single event. So thresholds are tried from the top down, and the search
ends at the first that fails.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ictal.scoring.false_alarms import daily_rate, poisson_interval
from ictal.scoring.metrics import Ranking, ranked
from ictal.scoring.postprocess import PostProcess
from ictal.scoring.reference import Reference
from ictal.scoring.results import FalseAlarms
from ictal.signals.timeline import DAY_S

MOST_IN_ALARM = 0.1
"""The largest share of the seizure-free time that a calibrated detector may spend in alarm."""
_LEVELS = 400


class OperatingPoint(NamedTuple):
    """What a detector does at one threshold, by SzCORE."""

    threshold: float
    hits: int
    misses: int
    false_alarms: FalseAlarms
    seizure_free_s: float
    """The time in which an alarm could be raised, and would be false."""
    in_alarm: float
    """The share of that time which lies in an alarm."""

    @property
    def sensitivity(self) -> float:
        return self.hits / max(self.hits + self.misses, 1)

    def is_surely_within(self, per_day: float) -> bool:
        """Whether the whole 95% interval of its false alarms is within a budget."""
        return bool(self.false_alarms.interval and self.false_alarms.interval[1] <= per_day)


def seconds_needed(per_day: float) -> float:
    """Return the least seizure-free time that can show a budget to hold, if it has no alarm."""
    interval = poisson_interval(0, DAY_S)
    assert interval
    return interval[1] * DAY_S / per_day


@dataclass(frozen=True)
class Scored:
    """A detector's scores for some recordings, with the post-processing that makes them events."""

    reference: Reference
    scores: np.ndarray
    chain: PostProcess

    @classmethod
    def of(cls, reference: Reference, raw: np.ndarray, chain: PostProcess) -> "Scored":
        return cls(reference, chain.scores(raw, reference.timeline), chain)

    @property
    def auroc(self) -> float:
        return Ranking(self.reference.labels, ranked(self.scores)).auroc

    @property
    def threshold(self) -> float:
        """The detector's own."""
        assert self.chain.threshold.value is not None
        return self.chain.threshold.value

    def flags(self, threshold: float) -> np.ndarray:
        return self.chain.at(threshold).flags(self.scores, self.reference.timeline)

    def at(self, threshold: float) -> OperatingPoint:
        reference, flags, total_s = self.reference, self.flags(threshold), self._free_s.sum()
        counts = reference.by_patient(reference.count_events(reference.events(flags)))
        hits, misses, _ = counts.sum(axis=0).tolist()
        if (key := counts[:, 2].tobytes()) not in self._rates:
            self._rates[key] = daily_rate(counts[:, 2], self._free_s)
        in_alarm = reference.seizure_free_s(flags).sum() / total_s if total_s else 0
        return OperatingPoint(threshold, hits, misses, self._rates[key], total_s, in_alarm)

    @cached_property
    def _rates(self) -> dict[bytes, FalseAlarms]:
        """The rate for each count of alarms by patient. Most thresholds share one."""
        return {}

    @cached_property
    def _free_s(self) -> np.ndarray:
        return self.reference.by_patient(self.reference.seizure_free_s(self.can_alarm))

    @cached_property
    def can_alarm(self) -> np.ndarray:
        """Flag the scored seconds, except in stretches that are too short to hold an event."""
        return self.flags(0) & ~np.isnan(self.scores)

    def _descending(self, levels: np.ndarray) -> Iterator[OperatingPoint]:
        """Yield the points at falling thresholds, until the alarms cover too much time."""
        for level in np.unique(levels)[::-1].tolist():
            if (point := self.at(level)).in_alarm > MOST_IN_ALARM:
                return
            yield point

    def _scores_of(self, label: int) -> np.ndarray:
        """The scores of one class's seconds, highest first."""
        own = self.scores[(self.reference.labels == label) & ~np.isnan(self.scores)]
        return np.sort(own).astype(float)[::-1]

    def for_budget(self, per_day: float) -> OperatingPoint:
        """Return the lowest threshold at which, and above which, the budget surely holds.

        If the hours are too few for that, it is the lowest with no false alarm, but no lower than
        the detector's own. A few quiet minutes say nothing of what a lower one would do.
        """
        background = self._scores_of(0)
        ranks = np.geomspace(1, len(background), _LEVELS).astype(int) - 1
        edges = np.r_[background[ranks], np.nanmax(self.scores)]
        levels = np.r_[np.nextafter(edges, np.inf), self.threshold]
        if self._free_s.sum() < seconds_needed(per_day):
            levels = levels[levels >= self.threshold]
        points = self._descending(levels)
        best = next(points)
        for point in points:
            if point.false_alarms.count and not point.is_surely_within(per_day):
                break
            best = point
        return best

    def for_sensitivity(self, share: float) -> OperatingPoint | None:
        """Return the highest threshold that finds this share of the seizures, or else the most.

        It is None if none is scored, or each threshold that finds any keeps the detector in alarm.
        """
        if not len(ictal := self._scores_of(1)):
            return None
        levels = np.quantile(ictal, np.linspace(0, 1, _LEVELS), method="lower")
        best = None
        for point in self._descending(levels):
            best = point if point.hits > (best.hits if best else 0) else best
            if point.sensitivity >= share:
                break
        return best
