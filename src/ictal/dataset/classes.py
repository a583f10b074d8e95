"""Choosing seizure types: as the targets of a detector, or as the classes of a classifier."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Annotated

from pydantic import AfterValidator, BeforeValidator

from ictal.core.messages import some, suggest
from ictal.core.settings import Name, listed
from ictal.corpora.corpus import Event
from ictal.corpora.vocabulary import IGNORED, SEIZURE_TYPES, is_seizure, known_type, spelling
from ictal.dataset.records import Record

TONIC_CLONIC = "tonic-clonic"
_GROUPS = {TONIC_CLONIC: ("sz_gen_m_tonicClonic", "sz_foc_f2b", "sz_uo_m_tonicClonic")}


def _spell(word: str) -> str:
    known = {spelling(name): name for name in (*_GROUPS, *SEIZURE_TYPES)}
    # A mistyped code must not pass for its parent, as it may in a corpus's labels.
    is_code = spelling(word).startswith("sz ")
    found = known.get(spelling(word)) or (None if is_code else known_type(word))
    if not (found and (found in _GROUPS or is_seizure(found))):
        raise ValueError(f"unknown seizure type {word!r}. {suggest(word, known.values())}")
    return found


Targets = Annotated[
    tuple[str, ...],
    BeforeValidator(listed),
    AfterValidator(lambda words: tuple(sorted(set(map(_spell, words))))),
]


def codes_of(targets: Iterable[str]) -> list[str]:
    """Return the SzCORE codes of some seizure types, with a group such as tonic-clonic expanded."""
    return [code for name in targets for code in _GROUPS.get(name, (name,))]


def is_under(code: str, stem: str) -> bool:
    """Whether a type is `stem` or one of its subtypes."""
    return f"{code}_".startswith(f"{stem}_")


def targeting(records: Iterable[Record], targets: Sequence[str]) -> list[Record]:
    """Relabel as background each seizure that is not of these types or their subtypes."""
    if not targets:
        return list(records)
    stems = codes_of(targets)

    def kept(code: str) -> bool:
        return not is_seizure(code) or any(is_under(code, stem) for stem in stems)

    return [
        replace(record, events=[e for e in record.events if kept(e.type)], targets=tuple(targets))
        for record in (_cut_if_mixed(record, kept) for record in records)
    ]


def _cut_if_mixed(record: Record, kept: Callable[[str], bool]) -> Record:
    """Cut into its typed parts each seizure of which only some parts are of the target types."""
    events = []
    for event in record.events:
        stop_s = event.onset_s + event.duration_s
        own = [
            s
            for s in record.spans
            if is_seizure(event.type) and event.onset_s <= s.onset_s < stop_s
        ]
        events += own if len({kept(span.type) for span in own}) > 1 else [event]
    return replace(record, events=events, spans=())


Grouping = Mapping[str, Sequence[str]]
"""Each class of a classifier, with the seizure types in it."""

TUSZ_CLASSES: Grouping = {
    "absence": ("sz_gen_nm",),
    "focal": ("sz_foc",),
    "focal-aware": ("sz_foc_a",),
    "focal-impaired": ("sz_foc_ia",),
    "generalised": ("sz_gen",),
    "tonic": ("sz_gen_m_tonic",),
    "tonic-clonic": (TONIC_CLONIC,),
    IGNORED: (
        *("sz_gen_nm_myoclonic", "sz_gen_m_clonic", "sz_gen_m_atonic"),
        *("sz_foc_ua_m", "sz_foc_ua_nm", "sz_foc_ua_um"),
    ),
}


def class_names(grouping: Grouping) -> tuple[str, ...]:
    """The classes, in the order of a model's outputs."""
    return tuple(sorted(grouping.keys() - {IGNORED}))


def _check(grouping: dict[str, tuple[str, ...]]) -> dict[str, tuple[str, ...]]:
    if len(class_names(grouping)) < 2:
        raise ValueError("give two classes or more, as in {focal: [sz_foc], absence: [absence]}.")
    owners: dict[str, str] = {}
    for name, types in grouping.items():
        if not types and name != IGNORED:
            raise ValueError(f"the class {name} lists no seizure types. Give it some.")
        for code in codes_of(types):
            if owners.setdefault(code, name) != name:
                raise ValueError(f"{code} is in both {owners[code]} and {name}. Remove one.")
    return dict(sorted(grouping.items()))


Classes = Annotated[dict[Name, Targets], AfterValidator(_check)]


@dataclass(frozen=True)
class Seizure:
    """A labelled seizure that belongs to one of a classifier's classes."""

    record: Record
    event: Event
    label: int
    """Its class's position in `class_names`."""
    listed_as: str
    """The type in its class's list that it comes under."""

    @property
    def id(self) -> str:
        return self.record.id_of(self.event)

    @property
    def span(self) -> tuple[float, float]:
        return self.event.onset_s, self.event.onset_s + self.event.duration_s


def classed(records: Iterable[Record], grouping: Grouping) -> list[Seizure]:
    """Give each recorded seizure the class that names its type most exactly, if one does."""
    names = class_names(grouping)
    owners = {code: name for name, types in grouping.items() for code in codes_of(types)}
    seizures = []
    for record in map(Record.by_type, records):
        for event in record.recorded_seizures:
            code = max((code for code in owners if is_under(event.type, code)), key=len, default="")
            if owners.get(code, IGNORED) != IGNORED:
                seizures.append(Seizure(record, event, names.index(owners[code]), code))
    return seizures


def left_out(records: Sequence[Record], grouping: Grouping) -> dict[str, int]:
    """Count the seizures that have no class, by type, and those that have no signal."""
    records = [record.by_type() for record in records]
    counts = Counter(event.type for record in records for event in record.recorded_seizures)
    counts -= Counter(seizure.event.type for seizure in classed(records, grouping))
    counts["not recorded"] = sum(len(r.seizures) - len(r.recorded_seizures) for r in records)
    return dict(sorted((+counts).items()))


def why_not_classifiable(records: Sequence[Record], grouping: Grouping) -> str | None:
    """Say why no classifier could be learnt from these recordings, if that is so."""
    names, carriers = class_names(grouping), defaultdict(set)
    for seizure in classed(records, grouping):
        carriers[names[seizure.label]].add(seizure.record.patient)
    if len(carriers) < 2:
        counts = Counter(event.type for record in records for event in record.recorded_seizures)
        found = some(f"{count} {code}" for code, count in counts.most_common()) or "none"
        return f"seizures of two classes are needed outside the test set. The types are: {found}."
    for patient in sorted({name for own in carriers.values() for name in own}):
        lost = [name for name, own in carriers.items() if own == {patient}]
        if len(carriers) - len(lost) < 2:
            return (
                f"only {patient} has {some(lost)} seizures outside the test set, so the fold that "
                "scores that patient would not have two classes to learn."
            )
    return None


def class_codes(seizures: Sequence[Seizure], grouping: Grouping) -> dict[str, str]:
    """For each class, the most exact SzCORE code that covers those of its types seen here."""
    codes = {}
    for label, name in enumerate(class_names(grouping)):
        seen = {s.listed_as for s in seizures if s.label == label} or codes_of(grouping[name])
        shared = (stem for stem in SEIZURE_TYPES if all(is_under(code, stem) for code in seen))
        codes[name] = max(shared, key=len)
    return codes
