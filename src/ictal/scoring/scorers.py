"""The ways of counting hits, misses and false alarms: SzCORE's, NEDC's and a tolerance."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ictal.scoring.metrics import Events, count_shared
from ictal.signals.timeline import merge, overlaps

MERGE_GAP_S = 90
LONGEST_S = 300
BEFORE_S, AFTER_S = 30, 60
_EVENT_HZ = 10


def count_szcore(reference: Events, hypothesis: Events, ends_s: np.ndarray) -> np.ndarray:
    """Count hits, misses and false alarms as SzCORE does (Dan et al. 2024): (recordings, 3)."""
    owners = (events.owner for events in match_szcore(reference, hypothesis, ends_s))
    return np.stack([np.bincount(owner, minlength=len(ends_s)) for owner in owners], axis=1)


def match_szcore(reference: Events, hypothesis: Events, ends_s: np.ndarray) -> list[Events]:
    """Return the hits, the misses and the false alarms, after SzCORE's merging and cutting."""
    reference, hypothesis = _regrouped(reference), _regrouped(hypothesis)
    widened = Events(reference.spans + np.array([-BEFORE_S, AFTER_S]), reference.owner)
    targets, alarms = _samples(widened, ends_s, _EVENT_HZ), _samples(hypothesis, ends_s, _EVENT_HZ)
    audible = alarms[:, 1] > alarms[:, 0]  # An alarm that rounds to no sample is always false.
    hit = overlaps(targets, alarms[audible]) & (targets[:, 1] > targets[:, 0])
    false = ~(audible & overlaps(alarms, merge(targets[hit])))
    chosen = (reference, hit), (reference, ~hit), (hypothesis, false)
    return [Events(events.spans[kept], events.owner[kept]) for events, kept in chosen]


def _regrouped(events: Events) -> Events:
    """Merge events that are close, then cut those that are long."""
    spans, owner = events
    if not len(owner):
        return events
    apart = (spans[1:, 0] - spans[:-1, 1] >= MERGE_GAP_S) | (owner[1:] != owner[:-1])
    firsts = np.r_[True, apart]
    start, stop, owner = spans[firsts, 0], spans[np.r_[apart, True], 1], owner[firsts]
    pieces = []
    while len(owner):
        long = stop - start > LONGEST_S
        pieces.append((start, np.where(long, start + LONGEST_S, stop), owner))
        start, stop, owner = start[long] + LONGEST_S, stop[long], owner[long]
    start, stop, owner = map(np.concatenate, zip(*pieces, strict=True))
    order = np.lexsort((start, owner))
    return Events(np.stack([start, stop], axis=1)[order], owner[order])


def _samples(events: Events, ends_s: np.ndarray, hz: int) -> np.ndarray:
    """Round to samples, on one axis along which the recordings follow each other."""
    lengths = np.rint(ends_s * hz)
    offsets = np.cumsum(lengths + 1) - (lengths + 1)
    within = np.clip(np.rint(events.spans * hz), 0, lengths[events.owner, None])
    return within + offsets[events.owner, None]


# NEDC's OVLP, TAES and EPOCH scores, with the counts of Temple's scorer v6.0.0.
#
# Each takes one recording's events as sorted spans that neither overlap nor touch.

EPOCH_S = 0.25
Counts = tuple[float, float, float]


def ovlp(reference: np.ndarray, hypothesis: np.ndarray, end_s: float) -> Counts:
    """Any overlap is a hit. Touching is not overlap."""
    hit, true = overlaps(reference, hypothesis), overlaps(hypothesis, reference)
    return hit.sum(), (~hit).sum(), (~true).sum()


def epoch(reference: np.ndarray, hypothesis: np.ndarray, end_s: float) -> Counts:
    """Compare the middles of 0.25 s epochs. One on a boundary goes with the earlier side."""
    reference, hypothesis = (
        np.floor(np.clip(spans, 0, end_s) / EPOCH_S + 0.5) for spans in (reference, hypothesis)
    )
    return count_shared(reference, hypothesis)


def taes(reference: np.ndarray, hypothesis: np.ndarray, end_s: float) -> Counts:
    """Give credit for the share of each seizure that is covered, and charge for the excess.

    The official scorer pairs events that share a whole second, whether or not they overlap. So
    credit can be negative, and a seizure can be scored twice. Both are kept here.
    """
    free_seizure, free_alarm = np.ones(len(reference), bool), np.ones(len(hypothesis), bool)
    seizure_s, alarm_s = np.floor(reference), np.floor(hypothesis)
    hits = misses = false_alarms = 0.0
    for r in np.flatnonzero(overlaps(reference, hypothesis)):
        if not free_seizure[r]:
            continue
        (start, stop), near = reference[r], np.flatnonzero(_near(alarm_s, seizure_s[r]))
        for h in near:
            if not free_alarm[h]:
                continue
            if hypothesis[h, 1] >= stop:
                taken = np.array([h])
                swallowed = r + 1 + np.flatnonzero(_near(seizure_s[r + 1 :], alarm_s[h]))
                free_seizure[swallowed] = False
                misses += len(swallowed)
            else:
                taken = near[near >= h]
            free_seizure[r] = free_alarm[taken] = False
            first, last = hypothesis[taken].T
            credit = np.sum(np.minimum(stop, last) - np.maximum(start, first)) / (stop - start)
            excess_s = np.maximum(start - first, 0) + np.maximum(last - stop, 0)
            hits, misses = hits + credit, misses + 1 - credit
            false_alarms += np.minimum(excess_s / (stop - start), 1).sum()
    return hits, misses + free_seizure.sum(), false_alarms + free_alarm.sum()


def _near(spans: np.ndarray, span: np.ndarray) -> np.ndarray:
    return (spans[:, 0] <= span[1]) & (span[0] <= spans[:, 1])


def neureka(sensitivity: float | None, fp_per_day: float | None, channels: int) -> float | None:
    """Return the Neureka 2020 challenge's score, from the TAES metrics if they are defined."""
    if sensitivity is None or fp_per_day is None:
        return None
    return 100 * sensitivity - 2.5 * fp_per_day - 7.5 * channels / 19


Counting = Callable[[Events, Events, np.ndarray], np.ndarray]
"""From seizures, alarms and each recording's end to counts of shape (recordings, 3)."""

_TOLERANCE_S = 60


@dataclass(frozen=True)
class Scorer:
    """One way of comparing alarms with seizures."""

    count: Counting
    before_s: float = 0
    after_s: float = 0
    """How far from a seizure an alarm may lie and still find it."""
    false_alarm_weight: float = 1
    """What one false alarm adds to the daily rate."""
    by_event: bool = True
    """Whether it counts events and not time. Only then can one endless alarm score well."""


def _each(count: Callable[[np.ndarray, np.ndarray, float], Counts], dtype: type) -> Counting:
    def count_all(reference: Events, hypothesis: Events, ends_s: np.ndarray) -> np.ndarray:
        lists = reference.split(len(ends_s)), hypothesis.split(len(ends_s))
        return np.array([count(*one) for one in zip(*lists, ends_s, strict=True)], dtype)

    return count_all


def _sample(reference: np.ndarray, hypothesis: np.ndarray, end_s: float) -> Counts:
    """SzCORE's sample score: seconds, with times rounded to the nearest."""
    return count_shared(*(np.rint(np.clip(spans, 0, end_s)) for spans in (reference, hypothesis)))


def _tolerance(reference: np.ndarray, hypothesis: np.ndarray, end_s: float) -> Counts:
    """Nazarikov's score: all alarms within 60 s of a seizure are one hit, and others are false."""
    reach = np.array([-1, 1]) * (_TOLERANCE_S + 1e-7)
    hit, true = overlaps(reference + reach, hypothesis), overlaps(hypothesis + reach, reference)
    return hit.sum(), (~hit).sum(), (~true).sum()


SCORERS = {
    "szcore": Scorer(count_szcore, BEFORE_S, AFTER_S),
    "sample": Scorer(_each(_sample, int), by_event=False),
    "ovlp": Scorer(_each(ovlp, int)),
    "taes": Scorer(_each(taes, float)),
    "epoch": Scorer(_each(epoch, int), false_alarm_weight=EPOCH_S, by_event=False),
    "tolerance": Scorer(_each(_tolerance, int), _TOLERANCE_S, _TOLERANCE_S),
}
