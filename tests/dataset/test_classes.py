from collections import Counter
from dataclasses import replace

import pytest
from helpers import record
from hypothesis import assume, given
from hypothesis import strategies as st

from ictal import IctalError
from ictal.corpora.corpus import Event
from ictal.corpora.vocabulary import SEIZURE_TYPES, TUSZ_TYPES
from ictal.dataset.classes import (
    TUSZ_CLASSES,
    class_codes,
    class_names,
    classed,
    left_out,
    targeting,
    why_not_classifiable,
)
from ictal.dataset.records import corpus_names
from ictal.dataset.splits import (
    SplitSettings,
    folds_by_patient,
    folds_by_seizure,
    thin_classes,
)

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


def seizures_of(patients):
    return classed([patient(f"p{i}", own) for i, own in enumerate(patients)], TUSZ_CLASSES)


def assert_each_is_held_out_once(folds, names):
    assert sorted(name for fold in folds for name in fold.held_out.names) == names
    for fold in folds:
        assert fold.held_out.names
        assert sorted(fold.train.names + fold.held_out.names) == names


PATIENTS = st.lists(
    st.lists(st.sampled_from(CODES), min_size=1, max_size=5), min_size=5, max_size=25
)


@given(PATIENTS, st.integers(2, 5), st.integers(0, 3))
def test_folds_by_patient_hold_each_out_once_and_spread_the_rarest_class(patients, count, seed):
    seizures = seizures_of(patients)
    folds = folds_by_patient(seizures, count, seed)
    assert folds == folds_by_patient(seizures[::-1], count, seed)
    everyone = sorted({seizure.record.patient for seizure in seizures})
    assert_each_is_held_out_once(folds, everyone)
    carriers = {s.label: set() for s in sorted(seizures, key=lambda seizure: seizure.label)}
    for seizure in seizures:
        carriers[seizure.label].add(seizure.record.patient)
    rarest = min(carriers.values(), key=len)
    counts = [len(rarest & fold.held_out.ids) for fold in folds]
    assert max(counts) - min(counts) <= 1


def test_shuffled_folds_by_seizure_part_a_patients_seizures():
    seizures = seizures_of([CODES[:1] * 10] * 5)

    def patients(seed):
        folds = folds_by_seizure(seizures, 5, seed)
        return [{s.record.patient for s in seizures if s.id in one.held_out.ids} for one in folds]

    assert [len(own) for own in patients(None)] == [1] * 5
    assert min(map(len, patients(0))) > 2
    assert folds_by_seizure(seizures, 5, 0) == folds_by_seizure(seizures[::-1], 5, 0)
    assert folds_by_seizure(seizures, 5, 0) != folds_by_seizure(seizures, 5, 1)


@given(PATIENTS, st.integers(2, 5), st.none() | st.integers(0, 9))
def test_folds_by_seizure_keep_seizures_whole_and_classes_even(patients, count, seed):
    seizures = {seizure.id: seizure for seizure in seizures_of(patients)}
    assume(len(seizures) >= count)
    folds = folds_by_seizure(list(seizures.values()), count, seed)
    assert_each_is_held_out_once(folds, sorted(seizures))
    counts = [Counter(seizures[name].label for name in fold.held_out.ids) for fold in folds]
    for label in range(7):
        assert max(own[label] for own in counts) - min(own[label] for own in counts) <= 1


def test_a_class_with_too_few_patients_is_reported():
    seizures = seizures_of([CODES[:3], CODES[1:3], CODES[2:3]])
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


ONE_OF_EACH_TYPE = [record(code, [(10, 20)], code=code) for code in SEIZURE_TYPES]


def types_kept(targets):
    relabelled = targeting(
        ONE_OF_EACH_TYPE, SplitSettings.parse({"targets": targets}, "params").targets
    )
    return {one.patient for one in relabelled if one.labels().any()}


def test_a_type_takes_its_subtypes_and_nothing_that_only_begins_alike():
    assert types_kept("Tonic clonic") == {
        "sz_gen_m_tonicClonic",
        "sz_foc_f2b",
        "sz_uo_m_tonicClonic",
    }
    assert types_kept(["tonic", "TCSZ"]) == {"sz_gen_m_tonic", "sz_gen_m_tonicClonic"}
    assert types_kept(["sz-gen-m-tonic"]) == {"sz_gen_m_tonic"}
    assert types_kept(["focal"]) == {code for code in SEIZURE_TYPES if "foc" in code}
    assert types_kept(None) == types_kept([]) == set(SEIZURE_TYPES)


def test_other_seizures_become_background_and_the_caption_says_so():
    other, ignored = targeting(
        [record(spans=[(0, 9)], code=code) for code in ("sz_foc", "ignore")], ["tonic-clonic"]
    )
    assert (other.labels()[0], ignored.labels()[0]) == (0, -1)
    assert corpus_names([other]) == "c (tonic-clonic against the rest)"


@pytest.mark.parametrize("word", ["sz_foc_f2bb", "tonic-clonc", "bckg"])
def test_a_mistyped_target_is_refused(word):
    with pytest.raises(IctalError, match=f"targets: unknown seizure type '{word}'"):
        types_kept([word])
