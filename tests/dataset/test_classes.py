from collections import Counter
from dataclasses import replace

import pytest
from helpers import TYPES, record
from hypothesis import assume, given
from hypothesis import strategies as st

from ictal import IctalError
from ictal.corpora.corpus import Event
from ictal.corpora.vocabulary import TUSZ_TYPES
from ictal.dataset.classes import (
    TUSZ_CLASSES,
    class_codes,
    class_names,
    classed,
    left_out,
    why_not_classifiable,
)
from ictal.dataset.splits import folds_by_patient, folds_by_seizure, thin_classes
from ictal.experiments.settings import Experiment

CODES = [TUSZ_TYPES[name] for name in ("tnsz", "spsz", "absz", "tcsz", "cpsz", "gnsz", "fnsz")]


def patient(name, codes):
    events = [Event(3 * at, 2, code, code) for at, code in enumerate(codes)]
    return replace(record(name, segments=[(0, 1000)]), events=events)


def test_the_default_gives_the_papers_seven_and_counts_the_rest():
    records = [patient("p", [*TUSZ_TYPES.values(), "sz", "sz_foc_a_m_clonic"])]
    records.append(record("gap", [(20, 30)], [(0, 10), (50, 10)], code="sz_foc"))
    names = class_names(TUSZ_CLASSES)
    found = {s.event.type: names[s.label] for s in classed(records, TUSZ_CLASSES)}
    assert sorted(found[code] for code in CODES) == list(names)
    assert found["sz_foc_a_m_clonic"] == "focal-aware"
    assert left_out(records, TUSZ_CLASSES) == dict.fromkeys(
        ["not recorded", "sz", *(TUSZ_TYPES[name] for name in ("atsz", "cnsz", "mysz"))], 1
    )


@pytest.mark.parametrize(
    ("seen", "code"),
    [
        (["sz_foc_f2b"], "sz_foc_f2b"),
        (["sz_gen_m_tonicClonic"], "sz_gen_m_tonicClonic"),
        (["sz_foc_f2b", "sz_gen_m_tonicClonic"], "sz"),
    ],
)
def test_a_class_is_written_as_a_code_that_is_true_of_all_its_seizures(seen, code):
    codes = class_codes(classed([patient("p", seen)], TUSZ_CLASSES), TUSZ_CLASSES)
    assert (codes["tonic-clonic"], codes["absence"]) == (code, "sz_gen_nm")


def cohort(patients):
    return classed([patient(f"p{i}", own) for i, own in enumerate(patients)], TUSZ_CLASSES)


PATIENTS = st.lists(
    st.lists(st.sampled_from(CODES), min_size=1, max_size=5), min_size=5, max_size=25
)


@given(PATIENTS, st.integers(2, 5), st.integers(0, 3))
def test_folds_by_patient_score_each_once_and_spread_the_rarest_class(patients, count, seed):
    seizures = cohort(patients)
    folds = folds_by_patient(seizures, count, seed)
    assert folds == folds_by_patient(seizures[::-1], count, seed)
    everyone = sorted({seizure.record.patient for seizure in seizures})
    assert sorted(name for fold in folds for name in fold.scored) == everyone
    assert all(fold.scored and sorted(fold.fit + fold.scored) == everyone for fold in folds)
    carriers = {s.label: set() for s in sorted(seizures, key=lambda seizure: seizure.label)}
    for seizure in seizures:
        carriers[seizure.label].add(seizure.record.patient)
    rarest = min(carriers.values(), key=len)
    shares = [len(rarest & set(fold.scored)) for fold in folds]
    assert max(shares) - min(shares) <= 1


@given(PATIENTS, st.integers(2, 5))
def test_folds_by_seizure_keep_seizures_whole_and_classes_even(patients, count):
    seizures = {seizure.id: seizure for seizure in cohort(patients)}
    assume(len(seizures) >= count)
    folds = folds_by_seizure(list(seizures.values()), count)
    assert sorted(name for fold in folds for name in fold.scored) == sorted(seizures)
    assert all(fold.scored and sorted(fold.fit + fold.scored) == sorted(seizures) for fold in folds)
    counts = [Counter(seizures[name].label for name in fold.scored) for fold in folds]
    for label in range(7):
        assert max(own[label] for own in counts) - min(own[label] for own in counts) <= 1


def test_a_class_with_too_few_patients_is_reported():
    seizures = cohort([CODES[:3], CODES[1:3], CODES[2:3]])
    assert thin_classes(seizures, TUSZ_CLASSES, {"p0": 0, "p1": 1, "p2": 2}) == [
        "The class focal-aware has 2 patients, in 2 of 3 folds. Its seizures still count, but some "
        "fold has none to score.",
        "The class tonic has 1 patient, in 1 of 3 folds. The fold that scores it has never seen "
        "it, so all count as errors.",
        "Classes with no seizure to learn from: focal, focal-impaired, generalised, tonic-clonic.",
    ]
    with pytest.raises(IctalError, match="4 folds need 4 patients"):
        folds_by_patient(seizures, 4, 0)
    together = thin_classes(seizures, TUSZ_CLASSES, {"p0": 0, "p1": 0, "p2": 1})
    assert together[0].startswith("The class focal-aware has 2 patients, in 1 of 2 folds. The fold")


def test_a_second_class_in_one_patient_is_refused_before_training():
    records = [patient(f"p{i}", [code]) for i, code in enumerate(["sz_foc"] * 3 + ["sz_gen"])]
    assert why_not_classifiable(records, TUSZ_CLASSES).startswith(
        "only p3 has generalised seizures"
    )
    assert why_not_classifiable([*records, patient("p4", ["sz_gen"])], TUSZ_CLASSES) is None


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"classes": {"one": ["focal"]}}, "two classes or more"),
        ({"classes": {}}, "two classes or more"),
        ({"classes": {"a": "fnsz", "b": ["focal"]}}, "sz_foc is in both a and b"),
        ({"classes": {"a": "focal", "b": None}}, "b lists no seizure types"),
        ({"classes": {"a": "focal", "b": "absense"}}, "unknown seizure type 'absense'"),
        ({"classes": {"a": "focal", "=b": "absence"}}, "Begin it with a letter"),
        ({"classes": ["focal", "absence"]}, "block of `key: value` lines"),
        ({"task": "detection", "overlap": 0.5}, "`overlap` is for the task seizure-type"),
        ({"task": "detection", "leaky_split": {"by": "seizure"}}, "is for the task seizure-type"),
        ({"task": "detection", "postprocess": None}, "postprocess is empty"),
        ({"targets": ["focal"]}, "takes no `targets`"),
        ({"stride_s": 2, "window_s": 2}, "Set `overlap` instead"),
        ({"overlap": 75}, "less than 1"),
        ({"postprocess": ["threshold"]}, "takes no `postprocess`"),
        ({"training": {"name": "supervised", "patience": 2}}, "holds no patients out"),
        ({"model": "lstm", "loss": "focal"}, "is for detection"),
        ({"model": "resnet-50", "features": "correlations"}, "a row for each channel"),
        ({"model": "resnet-50", "augment": ["scale"]}, "sees each window once"),
        ({"search": {"metric": "auroc", "space": {"seed": {"choices": [1]}}}}, "has no auroc"),
    ],
)
def test_settings_that_cannot_work_say_why(change, message):
    with pytest.raises(IctalError, match=message):
        Experiment.parse(TYPES | change, "params")
