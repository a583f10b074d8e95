"""Making seizures of a recording's markers, by pairing their starts and ends."""

from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from ictal.corpora.corpus import Label
from ictal.corpora.vocabulary import BACKGROUND, UNKNOWN, event_type, is_seizure
from ictal.corpora.wordings import Meaning, meaning_of
from ictal.signals.recording import Annotation

# What can become of an annotation.
SEIZURE, OTHER_LABEL, ROUTINE = "seizure", "other label", "routine"
NOT_UNDERSTOOD, UNPAIRED = "not understood", "without a partner"

_POINT_S = 2
"""Some recorders give a point marker a nominal duration. Up to this, it needs an end marker."""
_NOMINAL_S = 5
"""Up to this duration, a marker may still have an end marker, which then counts."""
_SAME_EDGE_S = 60
"""A seizure's EEG and clinical onsets, or its two ends, are no further apart than this."""
_BARE_END_S = 600
"""An end that does not name a seizure, and comes later than this, may be the recording's."""


class Unpaired(NamedTuple):
    """A seizure's start or end marker that has no partner."""

    label: Label
    is_start: bool

    @property
    def message(self) -> str:
        lacks = "a start with no end" if self.is_start else "an end with no start"
        return (
            f"the seizure marker at {self.label.onset_s:g} s has no partner: it is {lacks}. Mark "
            "both, or list the recording's seizures in seizures.csv."
        )


@dataclass
class Markers:
    """What a recording's annotations come to."""

    labels: list[Label] = field(default_factory=list)
    unpaired: list[Unpaired] = field(default_factory=list)
    outcomes: list[tuple[Annotation, str]] = field(default_factory=list)
    """What became of each annotation. This holds free text, so it is never stored."""

    @property
    def counts(self) -> Counter[str]:
        return Counter(outcome for _, outcome in self.outcomes)


def read_markers(annotations: Iterable[Annotation], overrides: Mapping[str, str]) -> Markers:
    """Turn annotations into labels. `overrides` is the user's own mapping of labels to types."""
    found, pairing = Markers(), _Pairing()
    meanings = [(one, meaning_of(one.text, overrides)) for one in annotations]
    # Where one seizure ends as the next starts, the end comes first.
    for one, meaning in sorted(meanings, key=lambda m: (m[0].onset_s, m[1].edge != "end")):
        label = Label(one.onset_s, one.duration_s or 0, meaning.label or "")
        code = event_type(label.text, overrides) if meaning.label else None
        # A user's `*` stands for whatever is left, which the end of a seizure is not.
        is_free = meaning.label in (None, "*")
        if is_free and meaning.bare and meaning.edge == "end" and pairing.takes_bare_end(label):
            code, label = "sz", label._replace(text="seizure")
        if code and is_seizure(code):
            pairing.add(_Marker(label, meaning, code))
            outcome = SEIZURE
        elif code:
            found.labels.append(label)
            outcome = NOT_UNDERSTOOD if code == UNKNOWN else OTHER_LABEL
            outcome = BACKGROUND if code == BACKGROUND else outcome
        else:
            outcome = ROUTINE if meaning.routine else NOT_UNDERSTOOD
        pairing.other_start |= meaning.edge == "start" and outcome != SEIZURE and not meaning.bare
        found.outcomes.append((one, outcome))
    pairing.give_up()
    found.labels[:0], found.unpaired = sorted(pairing.seizures), pairing.unpaired
    lone = {one.label.onset_s for one in found.unpaired}
    found.outcomes = [
        (one, UNPAIRED if outcome == SEIZURE and one.onset_s in lone else outcome)
        for one, outcome in found.outcomes
    ]
    return found


class _Marker(NamedTuple):
    label: Label
    meaning: Meaning
    type: str

    @property
    def is_span(self) -> bool:
        return self.label.duration_s > (_POINT_S if self.meaning.edge else 0)

    def may_go_with(self, others: Iterable["_Marker"]) -> bool:
        """Whether it can be another marker of the same seizure: it says something new."""
        for other in others:
            if len({self.meaning.number, other.meaning.number} - {None}) > 1:
                return False
            says = [(one.meaning.edge, one.meaning.aspect, one.type) for one in (self, other)]
            if says[0] == says[1] and self.label.onset_s - other.label.onset_s > _POINT_S:
                return False
        return True


class _Pairing:
    """Takes a recording's seizure markers in order of time."""

    def __init__(self) -> None:
        self.seizures: list[Label] = []
        self.unpaired: list[Unpaired] = []
        self.other_start = False
        """Whether something else has begun since the last seizure did."""
        self._own: list[_Marker] = []  # The markers of the latest seizure.
        self._open = False
        self._phases: list[_Marker] = []  # Spans of other types, since a start that is still open.

    def takes_bare_end(self, label: Label) -> bool:
        if not self._own or self.other_start:
            return False
        if self._open:
            return label.onset_s - self._own[0].label.onset_s <= _BARE_END_S
        last = self._own[-1].meaning
        is_second = last.edge == "end" and bool(last.aspect)
        return label.onset_s - self.seizures[-1].stop_s <= (_SAME_EDGE_S if is_second else _POINT_S)

    def add(self, marker: _Marker) -> None:
        if marker.meaning.edge == "end":
            self._end(marker)
        elif not self._joins(marker):
            self.give_up()
            if not (self._own and self._joins(marker)):
                self._own, self._open, self.other_start = [marker], not marker.is_span, False
                self.seizures += [marker.label] * marker.is_span

    def give_up(self) -> None:
        """Report a start that is still open, and keep the spans that came after it."""
        if self._open:
            self.unpaired.append(Unpaired(self._own[0].label, is_start=True))
            self.seizures += [phase.label for phase in self._phases]
            self._own, self._open, self._phases = self._phases[-1:], False, []

    def _joins(self, marker: _Marker) -> bool:
        """Take a start, a point or a span as part of the latest seizure, if it is."""
        if not self._own:
            return False
        first, onset_s = self._own[0], marker.label.onset_s
        if not self._open:
            last = self.seizures[-1]
            repeats = abs(onset_s - last.onset_s) + abs(marker.label.stop_s - last.stop_s) < 0.1
            return repeats or (not marker.is_span and onset_s < last.stop_s)
        if marker.is_span and onset_s - first.label.onset_s <= _NOMINAL_S:
            self._close(marker, marker.label.stop_s)
        elif marker.is_span and marker.type not in ("sz", first.type):
            self._phases.append(marker)
        elif marker.is_span or onset_s - first.label.onset_s > _SAME_EDGE_S:
            return False
        elif marker.may_go_with(self._own):
            self._own.append(marker)
        else:
            return False
        return True

    def _end(self, marker: _Marker) -> None:
        stop_s, fits = marker.label.onset_s, marker.may_go_with(self._own)
        if self._open and fits:
            self._close(marker, stop_s)
            return
        self.give_up()
        if self._own and fits:
            last = self.seizures[-1]
            has_end = any(one.meaning.edge == "end" for one in self._own)
            is_nominal = last.duration_s <= _NOMINAL_S and not has_end
            reach_s = _SAME_EDGE_S if has_end else _BARE_END_S if is_nominal else _POINT_S
            if stop_s - last.stop_s <= reach_s:
                if (has_end or is_nominal) and stop_s > last.stop_s:
                    self.seizures[-1] = last._replace(duration_s=stop_s - last.onset_s)
                self._own.append(marker)
                return
        self.unpaired.append(Unpaired(marker.label, is_start=False))

    def _close(self, marker: _Marker, stop_s: float) -> None:
        first = self._own[0].label
        self.seizures.append(first._replace(duration_s=stop_s - first.onset_s))
        self._own.append(marker)
        self._open, self._phases = False, []
