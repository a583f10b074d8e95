"""The ways of counting hits, misses and false alarms, by name."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ictal.scoring import nedc, szcore
from ictal.scoring.counts import Events, count_shared
from ictal.signals.spans import overlaps

Counting = Callable[[Events, Events, np.ndarray], np.ndarray]
"""From seizures, alarms and each recording's end to counts of shape (recordings, 3)."""

_TOLERANCE_S = 60


@dataclass(frozen=True)
class Scorer:
    count: Counting
    before_s: float = 0
    after_s: float = 0
    """How far from a seizure an alarm may lie and still find it."""
    false_alarm_weight: float = 1
    """What one false alarm adds to the daily rate."""
    by_event: bool = True
    """Whether it counts events and not time. Only then can one endless alarm score well."""


def _each(count: Callable[[np.ndarray, np.ndarray, float], nedc.Counts], dtype: type) -> Counting:
    def count_all(reference: Events, hypothesis: Events, ends_s: np.ndarray) -> np.ndarray:
        lists = reference.split(len(ends_s)), hypothesis.split(len(ends_s))
        return np.array([count(*one) for one in zip(*lists, ends_s, strict=True)], dtype)

    return count_all


def _sample(reference: np.ndarray, hypothesis: np.ndarray, end_s: float) -> nedc.Counts:
    """SzCORE's sample score: seconds, with times rounded to the nearest."""
    return count_shared(*(np.rint(np.clip(spans, 0, end_s)) for spans in (reference, hypothesis)))


def _tolerance(reference: np.ndarray, hypothesis: np.ndarray, end_s: float) -> nedc.Counts:
    """Nazarikov's score: all alarms within 60 s of a seizure are one hit, and others are false."""
    reach = np.array([-1, 1]) * (_TOLERANCE_S + 1e-7)
    hit, true = overlaps(reference + reach, hypothesis), overlaps(hypothesis + reach, reference)
    return hit.sum(), (~hit).sum(), (~true).sum()


SCORERS = {
    "szcore": Scorer(szcore.count_events, szcore.BEFORE_S, szcore.AFTER_S),
    "sample": Scorer(_each(_sample, int), by_event=False),
    "ovlp": Scorer(_each(nedc.ovlp, int)),
    "taes": Scorer(_each(nedc.taes, float)),
    "epoch": Scorer(_each(nedc.epoch, int), false_alarm_weight=nedc.EPOCH_S, by_event=False),
    "tolerance": Scorer(_each(_tolerance, int), _TOLERANCE_S, _TOLERANCE_S),
}
