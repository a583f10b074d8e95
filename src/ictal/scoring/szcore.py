"""SzCORE's scores (Dan et al. 2024), computed for many recordings at once and with no masks."""

import numpy as np

from ictal.scoring.counts import Events
from ictal.signals.spans import merge, overlaps

MERGE_GAP_S = 90
LONGEST_S = 300
BEFORE_S, AFTER_S = 30, 60
_EVENT_HZ = 10


def count_events(reference: Events, hypothesis: Events, ends_s: np.ndarray) -> np.ndarray:
    """Return hits, misses and false alarms for each recording: shape (recordings, 3)."""
    owners = (events.owner for events in judge(reference, hypothesis, ends_s))
    return np.stack([np.bincount(owner, minlength=len(ends_s)) for owner in owners], axis=1)


def judge(reference: Events, hypothesis: Events, ends_s: np.ndarray) -> list[Events]:
    """Return the hits, the misses and the false alarms, as merged and cut."""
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
