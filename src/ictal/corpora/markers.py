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
"""Two markers of one seizure's start, or of its end, are no further apart than this."""
_FAR_S = 600
"""A marker that does not plainly belong to a seizure is not taken for its own after this long."""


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
        if (
            is_free
            and meaning.bare
            and meaning.edge == "end"
            and pairing.takes_bare_end(label, meaning)
        ):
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
        is_activity = meaning.routine or (meaning.edge == "start" and not meaning.bare)
        pairing.other_start |= is_activity and outcome != SEIZURE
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
        """Whether something else that can end, such as a video, was marked since the last start."""
        self._own: list[_Marker] = []  # The markers of the latest seizure.
        self._open = False
        self._phases: list[_Marker] = []  # Spans of other types, since a start that is still open.

    def takes_bare_end(self, label: Label, meaning: Meaning) -> bool:
        if not self._own or (self.other_start and not meaning.aspect):
            return False
        if self._open:
            return label.onset_s - self._own[0].label.onset_s <= _FAR_S
        reach_s = _SAME_EDGE_S if meaning.aspect else _POINT_S
        is_phase = self._is_phase(self._own[-1])
        return label.onset_s - self.seizures[-1].stop_s <= (_FAR_S if is_phase else reach_s)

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

    def _is_phase(self, marker: _Marker) -> bool:
        """Whether it names another type than the latest seizure's first marker, such as `tonic`."""
        return marker.type not in ("sz", self._own[0].type)

    def _joins(self, marker: _Marker) -> bool:
        """Take a start, a point or a span as part of the latest seizure, if it is."""
        if not self._own:
            return False
        onset_s, stop_s = marker.label.onset_s, marker.label.stop_s
        if not self._open:
            last = self.seizures[-1]
            in_phases = self._is_phase(self._own[-1]) and self._is_phase(marker)
            if in_phases and onset_s - last.stop_s <= _NOMINAL_S:
                self._extend(marker, stop_s)
                return True
            repeats = abs(onset_s - last.onset_s) + abs(stop_s - last.stop_s) < 0.1
            return repeats or (not marker.is_span and onset_s < last.stop_s)
        lag_s = onset_s - self._own[0].label.onset_s
        if marker.is_span and lag_s <= _NOMINAL_S:
            self._close(marker, stop_s)
        elif marker.is_span and self._is_phase(marker):
            self._phases.append(marker)
        elif marker.is_span or not marker.may_go_with(self._own):
            return False
        elif lag_s <= (_FAR_S if marker.meaning.aspect else _SAME_EDGE_S):
            self._own.append(marker)
        else:
            return False
        return True

    def _end(self, marker: _Marker) -> None:
        stop_s = marker.label.onset_s
        if self._open and marker.may_go_with(self._own):
            self._close(marker, stop_s)
            return
        self.give_up()
        if self._own:
            last, latest = self.seizures[-1], self._own[-1]
            is_sure = not (
                self._is_phase(latest) or (latest.meaning.bare and not latest.meaning.aspect)
            )
            has_end = latest.meaning.edge == "end"
            same_length = abs(last.duration_s - marker.label.duration_s) < 0.01
            is_nominal = not has_end and (last.duration_s <= _NOMINAL_S or same_length)
            reach_s = _FAR_S if is_nominal or not is_sure else _SAME_EDGE_S if has_end else _POINT_S
            fits = marker.may_go_with(self._own if is_sure else self._own[:-1])
            if fits and stop_s - last.stop_s <= reach_s:
                self._extend(marker, last.stop_s if reach_s == _POINT_S else stop_s)
                return
        self.unpaired.append(Unpaired(marker.label, is_start=False))

    def _extend(self, marker: _Marker, stop_s: float) -> None:
        if stop_s > (last := self.seizures[-1]).stop_s:
            self.seizures[-1] = last._replace(duration_s=stop_s - last.onset_s)
        self._own.append(marker)

    def _close(self, marker: _Marker, stop_s: float) -> None:
        first = self._own[0].label
        self.seizures.append(first._replace(duration_s=stop_s - first.onset_s))
        self._own.append(marker)
        self._open, self._phases = False, []
