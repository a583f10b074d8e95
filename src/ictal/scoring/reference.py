"""The reference labels of some recordings, end to end, so that they are scored in one pass."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from ictal.dataset.records import NO_LABEL, Record, of_seizure_corpora, spans_of
from ictal.scoring.metrics import Events, ratios
from ictal.scoring.scorers import AFTER_S, BEFORE_S, SCORERS
from ictal.signals.timeline import DAY_S, Timeline

_ALWAYS_ON_F1_LIMIT = 0.5
_FRAGMENT_S = 10


class Reference:
    """The labels that a detector is scored against.

    Scores and flags that go with it are flat arrays, with a value for each recorded second. A
    seizure that lies wholly in a gap is not counted, since no detector could have seen it.
    """

    def __init__(self, records: Sequence[Record]) -> None:
        self.records = list(records)
        self.timeline = Timeline([segment for record in records for segment in record.segments])
        self.bounds = np.cumsum([0, *(len(record.timeline) for record in records)])
        """Recording `i` has rows `bounds[i]:bounds[i + 1]`."""
        names, self.patient_of = np.unique([r.patient for r in records], return_inverse=True)
        self.patients: list[str] = names.tolist()
        self.seizures = Events.of([spans_of(record.recorded_seizures) for record in records])
        self.ends_s = np.array([record.timeline.end_s for record in records])
        self.durations_s = np.array([record.labelled_s for record in records])
        self.background = np.array([record.background for record in records], bool)
        """Whether each recording is of a `background` corpus."""

    @cached_property
    def seizure_corpora(self) -> tuple["Reference", np.ndarray]:
        """The part outside the `background` corpora, and its rows. With no such part, it is all."""
        if self.background.all() or not self.background.any():
            return self, np.arange(len(self.timeline))
        rows = np.flatnonzero(~self.background.repeat(np.diff(self.bounds)))
        return Reference(of_seizure_corpora(self.records)), rows

    @cached_property
    def labels(self) -> np.ndarray:
        """Each second's label: 1 in a seizure, 0 in background, and `NO_LABEL` where ignored."""
        return np.concatenate([record.labels() for record in self.records])

    def by_patient(self, values: np.ndarray) -> np.ndarray:
        """Sum values that are given for each recording."""
        sums = np.zeros((len(self.patients), *values.shape[1:]), values.dtype)
        np.add.at(sums, self.patient_of, values)
        return sums

    def patient_rows(self) -> list[np.ndarray]:
        """The rows of each patient's labelled seconds."""
        patient = self.patient_of.repeat(np.diff(self.bounds))
        patient[self.labels == NO_LABEL] = -1
        order = np.argsort(patient, kind="stable")
        return np.split(order, np.searchsorted(patient[order], range(len(self.patients))))[1:]

    def events(self, flags: np.ndarray) -> Events:
        """Join flagged seconds into alarms. Seconds that the labels say to ignore raise none."""
        firsts, lasts = self.timeline.runs(flags & (self.labels != NO_LABEL))
        owner = np.searchsorted(self.bounds, firsts, side="right") - 1
        return Events(self.timeline.run_spans(firsts, lasts), owner)

    def count_events(self, alarms: Events, method: str = "szcore") -> np.ndarray:
        """Hits, misses and false alarms for each recording: shape (recordings, 3)."""
        return SCORERS[method].count(self.seizures, alarms, self.ends_s)

    def count_seconds(self, flags: np.ndarray) -> np.ndarray:
        """Seconds hit, missed, falsely flagged and correctly not flagged: shape (recordings, 4)."""
        ictal, background = self.labels == 1, self.labels == 0
        cells = (ictal & flags, ictal & ~flags, background & flags, background & ~flags)
        return np.stack([np.add.reduceat(c, self.bounds[:-1], dtype=int) for c in cells], axis=1)

    def seizure_free_s(self, kept: np.ndarray) -> np.ndarray:
        """Sum the flagged seconds in which an alarm would be false, for each recording.

        Those are the background outside the margins that SzCORE allows around each seizure.
        """
        lengths_s = self._seizure_free_s * kept
        return np.add.reduceat(lengths_s, self.bounds[:-1])

    @cached_property
    def _seizure_free_s(self) -> np.ndarray:
        margins = np.array([-BEFORE_S, AFTER_S])
        near = [r.timeline.mask(spans_of(r.recorded_seizures) + margins) for r in self.records]
        return np.diff(self.timeline.spans())[:, 0] * ((self.labels == 0) & ~np.concatenate(near))

    @property
    def why_not_events(self) -> str | None:
        """Why these recordings hold no whole events, if that is so."""
        return "only scattered windows are scored" if self.records[0].window_groups else None

    @cached_property
    def why_not_event_f1(self) -> str | None:
        """Why event F1 and precision mean nothing on these recordings, if that is so."""
        if self.why_not_events:
            return self.why_not_events
        lengths_s = np.diff(self.timeline.segment_spans)
        if lengths_s[lengths_s < _FRAGMENT_S].sum() > lengths_s.sum() / 2:
            return f"most of the signal is in pieces shorter than {_FRAGMENT_S} s"
        always_on = Events.of([record.timeline.segment_spans for record in self.records])
        f1 = float(ratios(self.count_events(always_on).sum(axis=0), 1)["f1"])
        if f1 < _ALWAYS_ON_F1_LIMIT:
            return None
        return f"there is so little background that always raising the alarm scores F1 {f1:.2f}"

    @cached_property
    def why_not_daily_rate(self) -> str | None:
        """Why a count of false alarms cannot be made into a daily rate, if that is so."""
        if self.why_not_events:
            return self.why_not_events
        ictal_s = sum(r.timeline.recorded_s(spans_of(r.seizures)) for r in self.records)
        background_s = self.durations_s.sum() - ictal_s
        if background_s >= DAY_S:
            return None
        return f"a daily rate takes 24 h of background, and there are {background_s / 3600:.3g} h"
