import pytest
from helpers import TREES, record
from hypothesis import given
from hypothesis import strategies as st

from ictal import IctalError
from ictal.corpora.vocabulary import SEIZURE_TYPES
from ictal.dataset.classes import targeting
from ictal.dataset.records import corpus_names
from ictal.dataset.splits import SplitSettings, split_patients
from ictal.experiments.settings import Experiment

EACH = [record(code, [(10, 20)], code=code) for code in SEIZURE_TYPES]


def kept(targets):
    relabelled = targeting(EACH, SplitSettings.parse({"targets": targets}, "params").targets)
    return {one.patient for one in relabelled if one.labels().any()}


def test_a_type_takes_its_subtypes_and_nothing_that_only_begins_alike():
    assert kept("Tonic clonic") == {"sz_gen_m_tonicClonic", "sz_foc_f2b", "sz_uo_m_tonicClonic"}
    assert kept(["tonic", "TCSZ"]) == {"sz_gen_m_tonic", "sz_gen_m_tonicClonic"}
    assert kept(["sz-gen-m-tonic"]) == {"sz_gen_m_tonic"}
    assert kept(["focal"]) == {code for code in SEIZURE_TYPES if "foc" in code}
    assert kept(None) == kept([]) == set(SEIZURE_TYPES)


def test_other_seizures_become_background_and_the_caption_says_so():
    other, ignored = targeting(
        [record(spans=[(0, 9)], code=code) for code in ("sz_foc", "ignore")], ["tonic-clonic"]
    )
    assert (other.labels()[0], ignored.labels()[0]) == (0, -1)
    assert corpus_names([other]) == "c (tonic-clonic against the rest)"


@pytest.mark.parametrize("word", ["sz_foc_f2bb", "tonic-clonc", "bckg"])
def test_a_mistyped_target_is_refused(word):
    with pytest.raises(IctalError, match=f"targets: unknown seizure type '{word}'"):
        kept([word])


def test_targets_and_the_task_imply_each_other():
    assert Experiment(**TREES, targets=["absence"]).task == "targeted-detection"
    assert Experiment(**TREES, task="targeted-detection").targets == ("tonic-clonic",)
    with pytest.raises(IctalError, match="takes no `targets`"):
        Experiment.parse(TREES | {"task": "detection", "targets": ["absence"]}, "params")


@given(st.integers(3, 8), st.integers(0, 20), st.integers(0, 99))
def test_folds_share_out_the_patients_with_a_rare_type(rare, common, seed):
    records = [record(f"c/r{i}", [(1, 2)], code="sz_foc_f2b") for i in range(rare)]
    records += [record(f"c/c{i}", [(1, 2), (3, 4)], code="sz_foc") for i in range(common)]
    split = split_patients(records, SplitSettings(folds=3, seed=seed, targets=["tonic-clonic"]))
    assert split.development == sorted(one.patient for one in records)
    for fold in split.folds:
        for part in (fold.fit, fold.holdout, fold.scored):
            assert any(patient.startswith("c/r") for patient in part)
