"""Folds for classifying seizures. A class may have few patients, so none is held out in a fold."""

from collections import defaultdict
from collections.abc import Mapping, Sequence

import numpy as np

from ictal.core.digest import digest
from ictal.core.errors import IctalError, counted
from ictal.dataset.classes import Grouping, Seizure, class_names
from ictal.dataset.splits import Fold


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
