import pytest
from helpers import record
from hypothesis import assume, given
from hypothesis import strategies as st

from ictal import IctalError
from ictal.dataset.splits import SplitSettings, make_folds, split_patients


def cohort(size, corpus="c"):
    return [record(f"{corpus}/p{i}", [(1, 2)]) for i in range(size)]


@given(st.lists(st.integers(0, 40), min_size=4, max_size=40), st.integers(2, 6), st.integers(0, 9))
def test_folds_separate_patients_and_spread_seizures(counts, number, seed):
    seizures = {f"p{i}": count for i, count in enumerate(counts)}
    assume(sum(map(bool, counts)) >= max(number, 4))
    folds = make_folds(seizures, SplitSettings(folds=number, seed=seed))
    assert sorted(patient for fold in folds for patient in fold.held_out.ids) == sorted(seizures)
    for fold in folds:
        assert sorted(patient for side in fold.sides for patient in side.ids) == sorted(seizures)
        assert all(any(map(seizures.get, side.ids)) for side in fold.sides)
    totals = [sum(map(seizures.get, fold.held_out.ids)) for fold in folds]
    assert max(totals) - min(totals) <= max(counts)
    assert (
        make_folds(dict(reversed(seizures.items())), SplitSettings(folds=number, seed=seed))
        == folds
    )


def test_test_patients_start_at_thirty_and_never_change_sides():
    assert split_patients(cohort(29), SplitSettings()).test == []
    small = split_patients(cohort(40), SplitSettings())
    large = split_patients(cohort(1000), SplitSettings(seed=7))
    assert set() < set(small.test) < set(large.test)
    assert set(small.development) < set(large.development)
    assert 160 < len(large.test) < 240


def test_a_corpus_own_test_part_takes_the_whole_person():
    split = split_patients(
        [*cohort(40), record("c/p3", name="again", part="test")], SplitSettings()
    )
    assert split.test == ["c/p3"]
    assert "c/p3" not in split.development


def test_too_few_patients_is_explained():
    with pytest.raises(IctalError, match=r"5 folds need 5 patients.*Set split\.folds to 3"):
        split_patients(cohort(3), SplitSettings())


@given(st.integers(3, 8), st.integers(0, 20), st.integers(0, 99))
def test_folds_spread_the_patients_with_a_rare_type(rare, common, seed):
    records = [record(f"c/r{i}", [(1, 2)], code="sz_foc_f2b") for i in range(rare)]
    records += [record(f"c/c{i}", [(1, 2), (3, 4)], code="sz_foc") for i in range(common)]
    split = split_patients(records, SplitSettings(folds=3, seed=seed, targets=["tonic-clonic"]))
    assert split.development == sorted(one.patient for one in records)
    for fold in split.folds:
        for side in fold.sides:
            assert any(patient.startswith("c/r") for patient in side.ids)
