"""Splitting the data: the test patients, the folds, and each fold's validation patients."""

import hashlib
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from pathlib import Path
from typing import Annotated, Generic, Literal, Self, TypeVar

import numpy as np
from pydantic import Field, model_validator

from ictal.core.digest import digest
from ictal.core.files import read_document, write_json
from ictal.core.messages import IctalError, counted
from ictal.core.settings import ADDED, Name, Names, Settings
from ictal.corpora.corpus import Event
from ictal.corpora.vocabulary import IGNORED
from ictal.dataset.classes import Grouping, Seizure, Targets, class_names, targeting
from ictal.dataset.records import (
    Patients,
    Record,
    Seizures,
    Selection,
    WindowGroups,
    of_seizure_corpora,
    spans_of,
)

FORMAT = 1
MIN_PATIENTS_FOR_TEST = 30
_VALIDATION_PARTS = 5
_BY_PATIENT = "by patient"

S = TypeVar("S", bound=Selection, covariant=True)


class SplitSettings(Settings):
    """How patients are divided."""

    folds: int = Field(5, ge=2)
    """The number of cross-validation folds."""
    seed: int = Field(0, ge=0)
    """Shuffles the folds. It does not change who the test patients are."""
    targets: Annotated[Targets, ADDED] = ()
    """Balance the folds in these seizure types, rather than in all seizures."""
    by: Annotated[Literal["patient", "corpus"], ADDED] = "patient"
    """With `corpus`, each fold leaves out whole corpora, and `folds` is ignored. There is a fold
    for each corpus with seizures. If only one has any, there is a fold for each `background`
    corpus, and the patients with seizures are shared out among those."""
    laboratories: Annotated[dict[Name, Names], ADDED] = {}  # noqa: RUF012
    """For `by: corpus`: the corpora that come from one laboratory, and are left out together, as
    in `{kyiv: [eegmat, eegmat2]}`."""
    test_patients: Annotated[bool, ADDED] = True
    """With false, nobody is set apart, and a corpus's own test part is cross-validated with the
    rest. That repeats a paper which pools the parts, and leaves no untouched patients."""

    @model_validator(mode="after")
    def _check_laboratories(self) -> Self:
        if self.laboratories and self.by != "corpus":
            raise ValueError("laboratories are for folds by corpus. Set `by` to corpus.")
        listed = Counter(name for names in self.laboratories.values() for name in names)
        if twice := sorted(name for name in listed if listed[name] > 1):
            raise ValueError(f"laboratories lists {twice[0]} twice. Keep one.")
        return self


class LeakySplit(Settings):
    """A split that lets one person onto both sides. It serves only to repeat a paper."""

    by: Literal["seizure", "window"]
    """What is assigned to folds. Use `seizure` for `seizure-type`: each class's seizures are cut
    into blocks, in file order. Use `window` for detection: windows are assigned at random."""
    folds: int = Field(5, ge=2)
    """The number of folds."""
    shuffle: Annotated[bool, ADDED] = False
    """For `seizure`: shuffle each class's seizures first, by `split.seed`. Blocks in file order
    tend to keep a patient's seizures together, so shuffling leaks more."""

    @model_validator(mode="after")
    def _check_shuffle(self) -> Self:
        if self.shuffle and self.by != "seizure":
            raise ValueError("windows are always shuffled. Remove `shuffle`.")
        return self


@dataclass(frozen=True)
class Fold(Generic[S]):
    """One fold of a cross-validation."""

    train: S
    """What the weights are fitted on."""
    validation: S
    """The rest of the training side. It decides early stopping and the threshold."""
    held_out: S
    """What the fold's model is scored on."""

    @property
    def sides(self) -> tuple[S, S, S]:
        return self.train, self.validation, self.held_out


def folds_digest(folds: Iterable[Fold[Selection]]) -> str:
    """Digest who is on which side of each fold. The order of the folds does not count."""
    return digest(sorted([side.names for side in fold.sides] for fold in folds))


_STORED_SIDES = ("fit", "holdout", "scored")


@dataclass(frozen=True)
class Split:
    """The test patients, and the folds that everyone else forms."""

    folds: list[Fold[Patients]]
    test: list[str]
    test_source: str
    """Who the test patients are, or why there are none."""
    seed: int = 0
    """For a task that assigns the same patients to folds of its own."""
    kind: str = _BY_PATIENT
    """What the folds leave out, in words that follow "5 folds"."""

    @property
    def development(self) -> list[str]:
        """Everyone but the test patients."""
        return sorted(patient for fold in self.folds for patient in fold.held_out.ids)

    def divide(self, records: Sequence[Record]) -> tuple[list[Record], list[Record]]:
        """Return the recordings for cross-validation, and those of the test patients."""
        test = Patients(self.test)
        return [r for r in records if r.patient not in test.ids], test.select(records)

    def save(self, path: Path) -> None:
        folds = [
            {key: side.names for key, side in zip(_STORED_SIDES, fold.sides, strict=True)}
            for fold in self.folds
        ]
        rest = {"test": self.test, "test_source": self.test_source, "seed": self.seed}
        rest |= {"kind": self.kind} if self.kind != _BY_PATIENT else {}
        write_json(path, {"format": FORMAT, "folds": folds, **rest})

    @classmethod
    def load(cls, path: Path) -> Self:
        saved = read_document(path, FORMAT)
        folds = [Fold(*(Patients(fold[key]) for key in _STORED_SIDES)) for fold in saved["folds"]]
        seed, kind = saved.get("seed", 0), saved.get("kind", _BY_PATIENT)
        return cls(folds, saved["test"], saved["test_source"], seed, kind)


def split_patients(records: Sequence[Record], settings: SplitSettings) -> Split:
    """Set the test patients apart, and put the rest into folds that are balanced in seizures."""
    test, source = test_patients(records, settings)
    development = targeting([r for r in records if r.patient not in test], settings.targets)
    folds, kind = (
        (make_folds(development, settings), _BY_PATIENT)
        if settings.by == "patient"
        else _folds_by_corpus(development, settings)
    )
    return Split(folds, sorted(test), source, settings.seed, kind)


def seizures_by_patient(records: Iterable[Record]) -> Counter[str]:
    """Count each patient's seizures, in the seizure corpora. A patient with none is listed too."""
    seizures: Counter[str] = Counter()
    for record in of_seizure_corpora(records):
        seizures[record.patient] += len(record.seizures)
    return seizures


def make_folds(records: Sequence[Record], settings: SplitSettings) -> list[Fold[Patients]]:
    """Form folds by patient. Every side of a fold gets some seizures.

    The people of `background` corpora are shared out afterwards, so they move nobody else.
    """
    seizures = seizures_by_patient(records)
    groups = _balanced(seizures, settings)
    extra = _dealt({r.patient for r in records} - seizures.keys(), len(groups), settings.seed)
    return _with_validation(map(set.union, extra, groups), seizures, settings.seed)


def _balanced(seizures: Mapping[str, int], settings: SplitSettings) -> list[list[str]]:
    found = sum(count > 0 for count in seizures.values())
    needed = 4 if settings.folds == 2 else settings.folds
    if found < needed:
        kind = f"{' or '.join(settings.targets)} seizures".strip()
        fewer = found >= 3 and settings.by == "patient"
        advice = f"Set split.folds to {found}, or add patients." if fewer else "Add patients."
        raise IctalError(
            f"{settings.folds} folds need {needed} patients with {kind}, but {found} of the "
            f"{len(seizures)} patients outside the test set have any. {advice}"
        )
    return _assign(seizures, settings.folds, settings.seed)


def _dealt(people: Iterable[str], parts: int, seed: int) -> list[set[str]]:
    """Share people out in turn, corpus by corpus, so that each part gets as many of each."""
    order = sorted(people, key=lambda person: (person.partition("/")[0], digest(seed, person)))
    return [set(order[part::parts]) for part in range(parts)]


def _with_validation(
    groups: Iterable[set[str]], seizures: Mapping[str, int], seed: int
) -> list[Fold[Patients]]:
    """Make a fold that holds out each group, and validates on about a fifth of the others."""
    folds, everyone = [], set().union(*(groups := list(groups)))
    for held_out in groups:
        training = {patient: n for patient, n in seizures.items() if patient not in held_out}
        if (found := sum(count > 0 for count in training.values())) < 2:
            raise IctalError(
                f"Leaving out a corpus leaves {counted(found, 'patient')} with seizures to train "
                "on, and that takes 2. Add patients, or set split.by to patient."
            )
        validation = set(_assign(training, min(_VALIDATION_PARTS, found), seed)[-1])
        validation |= _dealt(everyone - held_out - training.keys(), _VALIDATION_PARTS, seed)[0]
        train = everyone - held_out - validation
        folds.append(Fold(Patients(train), Patients(validation), Patients(held_out)))
    return folds


def _folds_by_corpus(
    records: Sequence[Record], settings: SplitSettings
) -> tuple[list[Fold[Patients]], str]:
    """Form folds that leave out whole corpora, and say in words what they leave out."""
    seizures, unit = (
        seizures_by_patient(records),
        "laboratory" if settings.laboratories else "corpus",
    )
    groups = _people_by_laboratory(records, settings)
    with_seizures = [group for group in groups if any(seizures[person] for person in group)]
    without = sorted((g for g in groups if g not in with_seizures), key=len, reverse=True)
    if len(with_seizures) > 1:
        for group in without:
            min(with_seizures, key=lambda own: len(own - seizures.keys())).update(group)
        return _with_validation(with_seizures, seizures, settings.seed), f"by {unit}"
    if len(without) < 2:
        raise IctalError(
            f"split.by is corpus, which takes two corpora or laboratories with seizures, or two "
            f"without. Outside the test set there are {len(with_seizures)} with and "
            f"{len(without)} without. Add a corpus, or set split.by to patient."
        )
    # The only laboratory with seizures cannot be left out, so its people are shared out.
    shared = set().union(*with_seizures)
    own = [record for record in records if record.patient in shared]
    folds = make_folds(own, settings.model_copy(update={"folds": len(without)}))
    held_out = (group | fold.held_out.ids for group, fold in zip(without, folds, strict=True))
    kind = f"by patient, each also leaving out a seizure-free {unit}"
    return _with_validation(held_out, seizures, settings.seed), kind


def _people_by_laboratory(records: Sequence[Record], settings: SplitSettings) -> list[set[str]]:
    """Group people by laboratory, or else by corpus. Groups that share a person are one."""
    first_of = {name: names[0] for names in settings.laboratories.values() for name in names}
    people: dict[str, set[str]] = defaultdict(set)
    for record in records:
        people[first_of.get(record.corpus, record.corpus)].add(record.patient)
    groups: list[set[str]] = []
    for own in people.values():
        joined = own.union(*(group for group in groups if group & own))
        groups = [group for group in groups if not group & own] + [joined]
    return sorted(groups, key=min)


def folds_by_window(count: int, stride_s: int) -> list[Fold[WindowGroups]]:
    """Form leaky folds for a detector: windows are assigned to them at random."""
    total, folds = count * _VALIDATION_PARTS, []
    for fold in range(count):
        held_out = [group for group in range(total) if group % count == fold]
        rest = [group for group in range(total) if group not in held_out]
        sides = rest[count - 1 :], rest[: count - 1], held_out
        folds.append(Fold(*(WindowGroups(tuple(side), total, stride_s) for side in sides)))
    return folds


def _assign(seizures: Mapping[str, int], parts: int, seed: int) -> list[list[str]]:
    """Assign patients in rounds, most seizures first. The group with the fewest picks first."""
    order = sorted(seizures, key=lambda patient: (-seizures[patient], digest(seed, patient)))
    groups: list[list[str]] = [[] for _ in range(parts)]
    for first in range(0, len(order), parts):
        lightest = sorted(groups, key=lambda group: sum(seizures[patient] for patient in group))
        for group, patient in zip(lightest, order[first : first + parts], strict=False):
            group.append(patient)
    return [sorted(group) for group in groups]


def test_patients(records: Sequence[Record], settings: SplitSettings) -> tuple[set[str], str]:
    """Return the test patients, and who they are or why there are none."""
    if not settings.test_patients:
        return set(), "split.test_patients is false, so everyone is cross-validated"
    records = of_seizure_corpora(records)
    if own := {record.patient for record in records if record.part == "test"}:
        return own, "set apart as a test corpus or a corpus's test part"
    patients = {record.patient for record in records}
    if len(patients) < MIN_PATIENTS_FOR_TEST:
        return (
            set(),
            f"a test set takes {MIN_PATIENTS_FOR_TEST} patients, and there are {len(patients)}",
        )
    return set(filter(_drawn_for_test, patients)), "a fifth of the patients, by a hash of their id"


def _drawn_for_test(patient: str) -> bool:
    """Depends on the id alone, so that nobody changes sides when the corpus grows or is renamed."""
    own_id = patient.partition("/")[2]
    return int.from_bytes(hashlib.sha256(own_id.encode()).digest()) % 5 == 0


def folds_by_patient(seizures: Sequence[Seizure], count: int, seed: int) -> list[Fold[Patients]]:
    """Form folds for a classifier, with each class spread over them.

    The patients of the rarest class are placed first, each in the fold that has least of it. A
    class may have few patients, so no fold has validation patients.
    """
    classes = max((seizure.label for seizure in seizures), default=0) + 1
    had: dict[str, np.ndarray] = defaultdict(lambda: np.zeros(classes, int))
    for seizure in seizures:
        had[seizure.record.patient][seizure.label] += 1
    if len(had) < count:
        raise IctalError(
            f"{count} folds need {count} patients whose seizures have a class, but {len(had)} "
            "outside the test set have any. Lower split.folds, or add types to `classes`."
        )
    carriers = np.count_nonzero(list(had.values()), axis=0)
    groups: list[list[str]] = [[] for _ in range(count)]
    patients, held = np.zeros((2, count, classes), int)
    waiting = set(had)
    for label in np.argsort(carriers, kind="stable"):
        own = [patient for patient in waiting if had[patient][label]]
        for patient in sorted(own, key=lambda name: (-had[name].sum(), digest(seed, name))):
            crowding = patients @ ((had[patient] > 0) / np.maximum(carriers, 1))
            fold = np.lexsort((held.sum(axis=1), crowding.round(9), patients[:, label]))[0]
            groups[fold].append(patient)
            patients[fold] += had[patient] > 0
            held[fold] += had[patient]
        waiting -= set(own)
    return _folds(groups, Patients)


def thin_classes(
    seizures: Sequence[Seizure], grouping: Grouping, fold_of: Mapping[str, int]
) -> list[str]:
    """Describe the classes that some fold lacks. `fold_of` gives each patient's fold."""
    remarks, absent, folds = [], [], len(set(fold_of.values()))
    for label, name in enumerate(class_names(grouping)):
        patients = {seizure.record.patient for seizure in seizures if seizure.label == label}
        reached = len({fold_of[patient] for patient in patients})
        if not patients:
            absent.append(name)
        elif reached < folds:
            outcome = "Its seizures still count, but some fold has none to score."
            if reached == 1:
                outcome = "The fold that scores it has never seen it, so all count as errors."
            remarks.append(
                f"The class {name} has {counted(len(patients), 'patient')}, in {reached} of "
                f"{folds} folds. {outcome}"
            )
    return remarks + [f"Classes with no seizure to learn from: {', '.join(absent)}."] * bool(absent)


def folds_by_seizure(
    seizures: Sequence[Seizure], count: int, seed: int | None = None
) -> list[Fold[Seizures]]:
    """Form leaky folds for a classifier: each class's seizures are cut into blocks.

    They are in file order, or shuffled if there is a seed.
    """
    if len(seizures) < count:
        raise IctalError(
            f"{count} folds need {count} seizures with a class, but there are {len(seizures)} "
            "outside the test set. Lower leaky_split.folds."
        )
    groups: list[list[str]] = [[] for _ in range(count)]
    ordered = sorted(seizures, key=lambda seizure: (seizure.record.id, seizure.span))
    if seed is not None:
        ordered.sort(key=lambda seizure: digest(seed, seizure.id))
    for label in sorted({seizure.label for seizure in seizures}):
        blocks = np.array_split([s.id for s in ordered if s.label == label], count)
        for group, block in zip(sorted(groups, key=len), blocks, strict=True):
            group += block.tolist()
    return _folds(groups, Seizures)


def split_by_time(
    records: Sequence[Record], pauses_s: Sequence[float], apart_s: float, merged_s: float
) -> tuple[list[Record], list[Record]] | None:
    """Cut one patient's recordings, which are in order, after the earlier half of the seizures.

    `pauses_s` has the time from each recording's end to the next one's start, or infinity. Seizures
    that are less than `merged_s` apart count as one, and it is None with fewer than two.

    The cut is between two recordings if it can be. Otherwise it is midway between two seizures,
    and the `apart_s` around it belong to neither side.
    """
    seizures = [
        (at, start_s, stop_s)
        for at, record in enumerate(records)
        for start_s, stop_s in spans_of(record.recorded_seizures).tolist()
    ]
    steps_s = [one.timeline.end_s + pause for one, pause in zip(records, pauses_s, strict=False)]
    cuts = [
        (last, stop_s, first, start_s)
        for (last, _, stop_s), (first, start_s, _) in pairwise(seizures)
        if sum(steps_s[last:first]) + start_s - stop_s >= merged_s
    ]
    if not cuts:
        return None
    last, stop_s, first, start_s = cuts[len(cuts) // 2]
    if last < first:
        cut = (last + first + 1) // 2  # An odd one between goes to the check of false alarms.
        return list(records[:cut]), list(records[cut:])
    record, middle_s = records[last], (stop_s + start_s) / 2

    def without(low_s: float, high_s: float, *, earlier: bool) -> Record:
        kept = [event for event in record.events if (event.onset_s < middle_s) == earlier]
        kept += [event for event in record.events if event.type == IGNORED and event not in kept]
        return replace(record, events=[*kept, Event(low_s, high_s - low_s, IGNORED, IGNORED)])

    before = without(middle_s - apart_s / 2, record.timeline.end_s, earlier=True)
    after = without(0, middle_s + apart_s / 2, earlier=False)
    return [*records[:last], before], [after, *records[last + 1 :]]


def _folds(groups: Sequence[Sequence[str]], side: Callable[[Iterable[str]], S]) -> list[Fold[S]]:
    everyone = {name for group in groups for name in group}
    return [Fold(side(everyone - set(group)), side(()), side(group)) for group in groups]
