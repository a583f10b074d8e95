"""NEDC's OVLP, TAES and EPOCH scores, with the counts of Temple's scorer v6.0.0.

Each takes one recording's events as sorted spans that neither overlap nor touch.
"""

import numpy as np

from ictal.scoring.counts import count_shared
from ictal.signals.spans import overlaps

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


def neureka(sensitivity: float, fp_per_day: float, channels: int) -> float:
    """The Neureka 2020 challenge's score, from TAES figures."""
    return 100 * sensitivity - 2.5 * fp_per_day - 7.5 * channels / 19
