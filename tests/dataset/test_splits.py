import numpy as np
import pytest
from helpers import record
from hypothesis import assume, given
from hypothesis import strategies as st

from ictal import IctalError
from ictal.dataset.splits import Split, SplitSettings, make_folds, split_by_time, split_patients


def cohort(size, corpus="c"):
    return [record(f"{corpus}/p{i}", [(1, 2)], corpus=corpus) for i in range(size)]


def seizure_free(size, corpus):
    return [record(f"{corpus}/p{i}", corpus=corpus, background=True) for i in range(size)]


def corpora_of(side):
    return {patient.partition("/")[0] for patient in side.ids}


@given(st.lists(st.integers(0, 40), min_size=4, max_size=40), st.integers(2, 6), st.integers(0, 9))
def test_folds_separate_patients_and_spread_seizures(counts, number, seed):
    seizures = {f"p{i}": count for i, count in enumerate(counts)}
    assume(sum(map(bool, counts)) >= max(number, 4))
    records = [record(name, [(1, 2)] * count) for name, count in seizures.items()]
    folds = make_folds(records, SplitSettings(folds=number, seed=seed))
    assert sorted(patient for fold in folds for patient in fold.held_out.ids) == sorted(seizures)
    for fold in folds:
        assert sorted(patient for side in fold.sides for patient in side.ids) == sorted(seizures)
        assert all(any(map(seizures.get, side.ids)) for side in fold.sides)
    totals = [sum(map(seizures.get, fold.held_out.ids)) for fold in folds]
    assert max(totals) - min(totals) <= max(counts)
    assert make_folds(records[::-1], SplitSettings(folds=number, seed=seed)) == folds


def test_test_patients_start_at_thirty_and_never_change_sides():
    assert split_patients(cohort(29), SplitSettings()).test == []
    small = split_patients(cohort(40), SplitSettings())
    large = split_patients(cohort(1000), SplitSettings(seed=7))
    assert set() < set(small.test) < set(large.test)
    assert set(small.development) < set(large.development)
    assert 160 < len(large.test) < 240


def test_with_no_test_patients_everyone_is_cross_validated():
    records = [*cohort(40), record("c/apart", [(1, 2)], part="test")]
    split = split_patients(records, SplitSettings(test_patients=False))
    assert (split.test, len(split.development)) == ([], 41)
    assert split.divide(records) == (records, [])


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


@given(st.integers(5, 45), st.lists(st.integers(1, 40), min_size=1, max_size=3), st.integers(0, 9))
def test_background_people_join_the_folds_and_move_nobody(patients, sizes, seed):
    free = [one for at, size in enumerate(sizes) for one in seizure_free(size, f"b{at}")]
    names, settings = {one.patient for one in free}, SplitSettings(seed=seed)
    alone, joined = (split_patients(cohort(patients) + more, settings) for more in ([], free))
    assert joined.test == alone.test
    assert joined.development == sorted([*alone.development, *names])
    for before, after in zip(alone.folds, joined.folds, strict=True):
        assert [side.ids - names for side in after.sides] == [side.ids for side in before.sides]
        assert sorted(name for side in after.sides for name in side.ids) == joined.development
    counts = [len(fold.held_out.ids & names) for fold in joined.folds]
    assert max(counts) - min(counts) <= 1


def test_each_fold_leaves_out_a_seizure_free_laboratory(tmp_path):
    records = cohort(9) + seizure_free(7, "a") + seizure_free(2, "a2") + seizure_free(5, "b")
    split = split_patients(records, SplitSettings(by="corpus", laboratories={"A": ["a", "a2"]}))
    assert [corpora_of(fold.held_out) for fold in split.folds] == [{"c", "a", "a2"}, {"c", "b"}]
    assert [corpora_of(fold.train) for fold in split.folds] == [{"c", "b"}, {"c", "a", "a2"}]
    assert split.development == sorted(one.patient for one in records)
    split.save(tmp_path / "split.json")
    assert Split.load(tmp_path / "split.json") == split
    assert split.kind == "by patient, each also leaving out a seizure-free laboratory"


@given(st.lists(st.integers(2, 6), min_size=2, max_size=4), st.lists(st.integers(1, 9), max_size=5))
def test_with_several_seizure_corpora_no_corpus_is_on_two_sides(with_seizures, without):
    records = [one for at, size in enumerate(with_seizures) for one in cohort(size, f"s{at}")]
    records += [one for at, size in enumerate(without) for one in seizure_free(size, f"b{at}")]
    split = split_patients(records, SplitSettings(by="corpus"))
    assert (len(split.folds), split.kind) == (len(with_seizures), "by corpus")
    assert split.development == sorted(one.patient for one in records)
    for fold in split.folds:
        assert not corpora_of(fold.held_out) & corpora_of(fold.train | fold.validation)
        assert all(any(name[0] == "s" for name in side.ids) for side in fold.sides)


def test_corpora_that_share_a_person_are_left_out_together():
    again = record("a/p0", name="b/again", corpus="b")
    records = [*cohort(3, "a"), *cohort(3, "b"), again, *cohort(3, "c")]
    folds = split_patients(records, SplitSettings(by="corpus")).folds
    assert [corpora_of(fold.held_out) for fold in folds] == [{"a", "b"}, {"c"}]


def test_folds_by_corpus_say_what_they_lack():
    with pytest.raises(IctalError, match="there are 1 with and 1 without"):
        split_patients(cohort(9) + seizure_free(5, "b"), SplitSettings(by="corpus"))
    with pytest.raises(IctalError, match="leaves 1 patient with seizures"):
        split_patients(cohort(9) + cohort(1, "d"), SplitSettings(by="corpus"))
    with pytest.raises(IctalError, match="Set `by` to corpus"):
        SplitSettings.parse({"laboratories": {"A": "a"}}, "params.yaml")


@given(st.lists(st.sets(st.integers(1, 9), max_size=3), min_size=1, max_size=4))
def test_a_split_by_time_puts_each_second_on_one_side_at_most_and_in_order(slots):
    records = [
        record("p", [(100 * at, 100 * at + 10) for at in sorted(own)], [(0, 1000)], name=f"r{n}")
        for n, own in enumerate(slots)
    ]
    parts, count = split_by_time(records, [np.inf] * 3, 30, 90), sum(map(len, slots))
    if count < 2:
        assert parts is None
        return
    seconds = [
        [(one.id, at) for one in part for at in np.flatnonzero(one.labels() >= 0)] for part in parts
    ]
    (last, stop), (first, start) = max(seconds[0]), min(seconds[1])
    assert last < first or (last == first and start - stop >= 30)
    assert [sum(len(one.seizures) for one in part) for part in parts] == [
        -(-count // 2),
        count // 2,
    ]


def test_a_seizure_is_never_checked_against_its_own_other_half():
    assert split_by_time([record("p", [(10, 40), (45, 80)])], [], 30, 90) is None
    parts = [record("p", [(60, 100)], name="a"), record("p", [(0, 20)], name="b")]
    assert split_by_time(parts, [0], 30, 90) is None
    assert split_by_time(parts, [np.inf], 30, 90) == (parts[:1], parts[1:])


def test_a_lone_recording_of_background_goes_to_the_later_side():
    records = [record("p", own, name=str(n)) for n, own in enumerate([[(0, 9)], [], [(0, 9)]])]
    assert split_by_time(records, [np.inf] * 2, 30, 90) == (records[:1], records[1:])
