"""A stay's events as the page lists them: labels, detections and verdicts, on the stay's time."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, TypedDict

import numpy as np

from ictal.api.viewer.analysis import Model, Progress
from ictal.api.viewer.stays import Part
from ictal.corpora.vocabulary import IGNORED, is_seizure
from ictal.dataset.consensus import Consensus
from ictal.dataset.verdicts import Verdict
from ictal.signals.timeline import merge, overlaps

Span = list[float]
_SUGGESTED_APART_S = 20
_LONGEST_SUGGESTION_S = 60


class ShownVerdict(TypedDict):
    id: str
    kind: str
    span: Span
    type: str
    reason: str
    note: str
    reader: str
    by: str


class Item(TypedDict):
    """One row of the list of events. A detection that overlaps a label has that label's row."""

    span: Span
    label: str | None
    """Its type, if the corpus has it."""
    detected: bool
    peak: float | None
    verdicts: list[ShownVerdict]


class _Row(NamedTuple):
    span: Sequence[float]
    label: str | None
    said: dict[str, Verdict]
    """By reader."""


class Suggestion(NamedTuple):
    """A stretch to read next. Those with the highest `worth` would teach the model most."""

    worth: float
    span: Span
    why: str


@dataclass(frozen=True)
class PartEvents:
    """What is known of one recording at one moment."""

    part: Part
    model: Model | None
    progress: Progress | None
    verdicts: Sequence[Verdict]
    damaged: str = ""
    """Why its verdicts cannot be read."""

    def shifted(self, spans: Sequence[Sequence[float]] | np.ndarray) -> list[Span]:
        """Move spans from the recording's time onto the stay's."""
        return (np.reshape(spans, (-1, 2)) + self.part.offset_s).round(3).tolist()

    @cached_property
    def consensus(self) -> Consensus:
        return self.part.consensus(self.verdicts)

    @cached_property
    def scores(self) -> np.ndarray:
        if not (self.model and self.progress):
            return np.full(len(self.part.timeline), np.nan, np.float32)
        return self.model.chain.scores(self.progress.raw.copy(), self.part.timeline)

    def _spans_of(self, flags: np.ndarray) -> np.ndarray:
        return self.part.timeline.run_spans(*self.part.timeline.runs(flags))

    def detections(self, threshold: float | None = None) -> np.ndarray:
        """Return the events at a threshold, by default the model's own."""
        if not self.model:
            return np.zeros((0, 2))
        chain = self.model.chain if threshold is None else self.model.chain.at(threshold)
        return self._spans_of(chain.flags(self.scores, self.part.timeline))

    def seizures(self) -> list[tuple[float, float]]:
        """Return the seizures that the labels and verdicts settle on."""
        events = (event for event in self.consensus.events() if is_seizure(event.type))
        return [(event.onset_s, event.onset_s + event.duration_s) for event in events]

    def unscored(self) -> np.ndarray:
        done = np.arange(len(self.scores)) < (self.progress.scored if self.progress else 0)
        return self._spans_of(np.isnan(self.scores) & done)

    @cached_property
    def _starts_s(self) -> np.ndarray:
        return self.part.timeline.spans()[:, 0]

    def peak(self, span: Sequence[float]) -> float | None:
        own = self.scores[slice(*np.searchsorted(self._starts_s, [span[0] - 0.999, span[1]]))]
        return None if np.isnan(own).all() else round(float(np.nanmax(own)), 4)

    def _shown(self, verdict: Verdict) -> ShownVerdict:
        return ShownVerdict(
            id=verdict.id,
            kind=verdict.kind,
            span=self.shifted([verdict.span])[0],
            type=verdict.type,
            reason=verdict.reason,
            note=verdict.note,
            reader=verdict.reader,
            by=verdict.by,
        )

    def read(self) -> list[ShownVerdict]:
        return [self._shown(one) for one in self.verdicts if one.kind == "read"]

    def items(self) -> Iterator[Item]:
        """A row has at most one verdict of each reader. A further one gets a row of its own."""
        labels = [event for event in self.part.entry.events if event.type != IGNORED]
        rows = [_Row((one.onset_s, one.onset_s + one.duration_s), one.type, {}) for one in labels]
        detected = self.detections()
        alone = detected[~overlaps(detected, merge([row.span for row in rows]))]
        rows += [_Row(span, None, {}) for span in alone.tolist()]
        judged = (one for one in self.verdicts if one.kind != "read")
        for one in sorted(judged, key=lambda one: -np.ptp(one.spans)):
            free = [row for row in rows if one.touches(*row.span) and one.reader not in row.said]
            for row in free:
                row.said[one.reader] = one
            if not free:
                rows.append(_Row(one.span, None, {one.reader: one}))
        for span, label, said in rows:
            yield Item(
                span=self.shifted([span])[0],
                label=label,
                detected=bool(overlaps(np.array([span]), detected)[0]),
                peak=self.peak(span),
                verdicts=[*map(self._shown, sorted(said.values(), key=lambda one: one.id))],
            )

    def suggestions(self, reader: str) -> Iterator[Suggestion]:
        """Yield the stretches that this reader has not judged and that are in most doubt.

        First come readers' conflicts, then those of the model with a label, then other detections,
        and then lower peaks. The last two go by nearness to the threshold (uncertainty sampling).
        """
        mine = merge([span for v in self.verdicts if v.reader == reader for span in v.spans])
        found = [(4.0, span, "readers disagree") for span in self.consensus.conflicts()]
        if self.model:
            found += self._doubts(self.model.threshold)
        for worth, span, why in found:
            if not overlaps(np.array([span]), mine)[0]:
                shown = span[0], min(span[1], span[0] + _LONGEST_SUGGESTION_S)
                yield Suggestion(round(worth, 4), self.shifted([shown])[0], why)

    def _doubts(self, threshold: float) -> Iterator[tuple[float, tuple[float, float], str]]:
        events, detected = self.part.entry.events, self.detections()
        labels = merge([(one.onset_s, one.onset_s + one.duration_s) for one in events])
        ictal = merge([(e.onset_s, e.onset_s + e.duration_s) for e in events if e.type != IGNORED])
        others = merge([span for verdict in self.verdicts for span in verdict.spans])
        for low, high in ictal[~overlaps(ictal, detected) & ~overlaps(ictal, others)].tolist():
            if (peak := self.peak((low, high))) is not None:
                yield 3 - peak, (low, high), "labelled, but not detected"
        raised = merge(self._spans_of(self.scores >= threshold / 2), _SUGGESTED_APART_S)
        for low, high in raised[~overlaps(raised, merge([*labels, *others]))].tolist():
            peak, is_alarm = (
                self.peak((low, high)) or 0,
                overlaps(np.array([[low, high]]), detected)[0],
            )
            if is_alarm and self.part.labelled:
                yield 2 + peak, (low, high), "detected, but not labelled"
            else:
                why = "detected" if is_alarm else "almost detected"
                yield int(is_alarm) + 1 - abs(peak - threshold), (low, high), why
