"""Splitting by person: test patients, folds, and the patients held out within each fold."""

import hashlib
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field

from ictal.core.digest import digest
from ictal.core.files import read_document, write_json
from ictal.core.messages import IctalError, counted
from ictal.core.settings import ADDED, Settings
from ictal.dataset.classes import Grouping, Seizure, Targets, class_names, targeting
from ictal.dataset.records import Lots, Record

FORMAT = 1
MIN_PATIENTS_FOR_TEST = 30
_HOLDOUT_PARTS = 5


class SplitSettings(Settings):
    """How patients are divided."""

    folds: int = Field(5, ge=2)
    """The number of cross-validation folds."""
    seed: int = Field(0, ge=0)
    """Shuffles the folds. It has no say in who the test patients are."""
    targets: Annotated[Targets, ADDED] = ()
    """Balance the folds in these seizure types, rather than in all seizures."""


class LeakySplit(Settings):
    """A split that lets one person onto both sides. It serves only to repeat a paper."""

    by: Literal["seizure", "window"]
    """What is kept whole. For `seizure-type`, each class's seizures are cut into blocks, in file
    order. For detection, the windows of each `stride_s` are dealt at random."""
    folds: int = Field(5, ge=2)
    """The number of folds."""


@dataclass(frozen=True)
class Fold:
    fit: list[str]
    """The patients that weights are fitted on."""
    holdout: list[str]
    """The rest of the training part: they decide early stopping and the threshold."""
    scored: list[str]


@dataclass(frozen=True)
class Split:
    folds: list[Fold]
    test: list[str]
    test_source: str
    """Who the test patients are, or why there are none."""
    seed: int = 0
    """For a task that deals the same patients into folds of its own."""

    @property
    def development(self) -> list[str]:
        """Everyone but the test patients."""
        return sorted(patient for fold in self.folds for patient in fold.scored)

    def divide(self, records: Sequence[Record]) -> tuple[list[Record], list[Record]]:
        """The recordings for cross-validation, and those of the test patients."""
        held = set(self.test)
        return [r for r in records if r.patient not in held], [
            r for r in records if r.patient in held
        ]

    def save(self, path: Path) -> None:
        write_json(path, {"format": FORMAT, **asdict(self)})

    @classmethod
    def load(cls, path: Path) -> Self:
        saved = read_document(path, FORMAT)
        folds = [Fold(**fold) for fold in saved["folds"]]
        return cls(folds, saved["test"], saved["test_source"], saved.get("seed", 0))


def split_patients(records: Sequence[Record], settings: SplitSettings) -> Split:
    test, source = test_patients(records)
    development = [record for record in records if record.patient not in test]
    seizures = seizures_by_patient(targeting(development, settings.targets))
    return Split(make_folds(seizures, settings), sorted(test), source, settings.seed)


def seizures_by_patient(records: Iterable[Record]) -> Counter[str]:
    """Count each patient's seizures. One who has none is there too."""
    seizures: Counter[str] = Counter()
    for record in records:
        seizures[record.patient] += len(record.seizures)
    return seizures


def make_folds(seizures: Mapping[str, int], settings: SplitSettings) -> list[Fold]:
    """Form folds from each patient's number of seizures. Every part of a fold gets some."""
    ill = sum(count > 0 for count in seizures.values())
    needed = 4 if settings.folds == 2 else settings.folds
    if ill < needed:
        kind = f"{' or '.join(settings.targets)} seizures".strip()
        advice = f"Set split.folds to {ill}, or add patients." if ill >= 3 else "Add patients."
        raise IctalError(
            f"{settings.folds} folds need {needed} patients with {kind}, but {ill} of the "
            f"{len(seizures)} patients outside the test set have any. {advice}"
        )
    folds = []
    for scored in _deal(seizures, settings.folds, settings.seed):
        training = {patient: n for patient, n in seizures.items() if patient not in scored}
        parts = min(_HOLDOUT_PARTS, sum(count > 0 for count in training.values()))
        holdout = _deal(training, parts, settings.seed)[-1]
        folds.append(Fold(sorted(training.keys() - set(holdout)), holdout, scored))
    return folds


def folds_by_window(count: int, stride_s: int) -> list[Fold]:
    """These folds name lots of windows, where others name patients."""
    total, folds = count * _HOLDOUT_PARTS, []
    for fold in range(count):
        scored = [lot for lot in range(total) if lot % count == fold]
        rest = [lot for lot in range(total) if lot not in scored]
        parts = rest[count - 1 :], rest[: count - 1], scored
        folds.append(Fold(*(Lots(tuple(part), total, stride_s).names for part in parts)))
    return folds


def _deal(seizures: Mapping[str, int], parts: int, seed: int) -> list[list[str]]:
    """Deal patients in rounds, most seizures first. In each, the lightest group takes first."""
    order = sorted(seizures, key=lambda patient: (-seizures[patient], digest(seed, patient)))
    groups: list[list[str]] = [[] for _ in range(parts)]
    for first in range(0, len(order), parts):
        lightest = sorted(groups, key=lambda group: sum(seizures[patient] for patient in group))
        for group, patient in zip(lightest, order[first : first + parts], strict=False):
            group.append(patient)
    return [sorted(group) for group in groups]


def test_patients(records: Sequence[Record]) -> tuple[set[str], str]:
    """Return the test patients, and who they are or why there are none."""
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


def folds_by_patient(seizures: Sequence[Seizure], count: int, seed: int) -> list[Fold]:
    """Place the patients of the rarest class first, each in the fold that has least of it."""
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
    return _folds(groups)


def thin_classes(
    seizures: Sequence[Seizure], grouping: Grouping, fold_of: Mapping[str, int]
) -> list[str]:
    """Say which classes are not in every fold, and what follows. `fold_of` is by patient."""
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


def folds_by_seizure(seizures: Sequence[Seizure], count: int) -> list[Fold]:
    """These folds name seizures, where others name patients."""
    if len(seizures) < count:
        raise IctalError(
            f"{count} folds need {count} seizures with a class, but there are {len(seizures)} "
            "outside the test set. Lower leaky_split.folds."
        )
    groups: list[list[str]] = [[] for _ in range(count)]
    ordered = sorted(seizures, key=lambda seizure: (seizure.record.id, seizure.span))
    for label in sorted({seizure.label for seizure in seizures}):
        blocks = np.array_split([s.id for s in ordered if s.label == label], count)
        for group, block in zip(sorted(groups, key=len), blocks, strict=True):
            group += block.tolist()
    return _folds(groups)


def _folds(groups: Sequence[Sequence[str]]) -> list[Fold]:
    everyone = {name for group in groups for name in group}
    return [Fold(sorted(everyone - set(group)), [], sorted(group)) for group in groups]
