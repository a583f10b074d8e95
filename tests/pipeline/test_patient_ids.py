"""One person in two corpora."""

import json

import pytest
from helpers import (
    ALONE,
    ROOT,
    TREES,
    new_project,
    run_stages,
    set_params,
    small_params,
    tiny_corpus,
    write,
)

import ictal
from ictal.corpora.corpus import CorpusSettings
from ictal.corpora.simulator.corpus import Simulation, simulate
from ictal.dataset.catalog import Catalog
from ictal.dataset.splits import Split
from ictal.dataset.validation import unexplained_matches
from ictal.pipeline.project import Project

WARNING = "The corpora away and tiny have 2 patient ids in common: sim01, sim02."


@pytest.fixture
def away(tmp_path):
    """Other recordings, of patients with the first two ids of the tiny corpus."""
    simulate(tmp_path / "away", Simulation(patients=2, recording_s=60, seed=9), ALONE)
    return tmp_path / "away"


def test_matching_ids_are_warned_of_in_init_validation_and_the_report(corpus, away, capsys):
    root = ictal.init(away.with_name("p"), data=corpus, test=away)
    assert f"warning: {WARNING}" in capsys.readouterr().err
    set_params(root, small_params({"trees": TREES}))
    project = run_stages(root, last="page")
    assert f"warning: {WARNING}" in capsys.readouterr().err
    assert WARNING in project.validation_file.read_text()
    assert f'role="note">{WARNING}' in project.page_file.read_text()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("key", "in_folds", "test_recordings"),
    [("same_patients_as", 7, {"away", "tiny"}), ("different_patients_from", 9, {"away"})],
)
def test_the_user_says_whether_they_are_one_person(away, capsys, key, in_folds, test_recordings):
    root = new_project(away.with_name("p"), {"trees": TREES}, data=tiny_corpus(), test=away)
    set_params(root, {f"corpora.away.{key}": "tiny"})
    project = run_stages(root, last="split")
    split = Split.load(project.split_file)
    assert (len(split.development), split.test) == (in_folds, ["away/sim01", "away/sim02"])
    development, test = split.divide(Catalog.load(project.dataset).records())
    assert {record.corpus for record in test} == test_recordings
    assert any("sim01" in record.id for record in development) == (in_folds == 9)
    report = json.loads(project.validation_file.read_text())
    assert report["accepted"]["recordings"] == len(development) + len(test)
    assert "in common" not in capsys.readouterr().err


@pytest.mark.parametrize(
    ("patients", "corpora", "warned"),
    [
        ("a/P_01 b/sub-p01", {"a": {}, "b": {"role": "test"}}, ["b"]),
        ("a/1 b/1", {"a": {}, "b": {}}, ["a"]),
        ("a/1 b/10", {"a": {}, "b": {}}, []),
        ("a/1 b/1", {"a": {"role": "test"}, "b": {"role": "test"}}, []),
        ("a/1 b/1 c/1", {"a": {"same_patients_as": ["b"]}, "b": {}, "c": {}}, ["a", "b"]),
        ("a/1 c/1", {"a": {"same_patients_as": "b"}, "b": {}, "c": {"same_patients_as": "b"}}, []),
        (
            "a/1 b/1 c/1",
            {"a": {"same_patients_as": "b"}, "b": {}, "c": {"different_patients_from": "a"}},
            [],
        ),
    ],
)
def test_which_pairs_of_corpora_get_a_warning(patients, corpora, warned):
    settings = {name: CorpusSettings(**own) for name, own in corpora.items()}
    assert [one.path for one in unexplained_matches(patients.split(), settings)] == warned


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"same_patients_as": ["simulatd"]}, "unknown corpus 'simulatd'. Did you mean 'simulated'"),
        ({"different_patients_from": ["b"]}, "unknown corpus 'b'"),
        (dict.fromkeys(["same_patients_as", "different_patients_from"], "simulated"), "Remove one"),
    ],
)
def test_a_wrong_answer_is_refused(tmp_path, given, message):
    write(tmp_path / "params.yaml", (ROOT / "params.yaml").read_text())
    set_params(tmp_path, {"corpora.b": given, "experiments": {"trees": TREES}})
    with pytest.raises(ictal.IctalError, match=message):
        _ = Project(tmp_path).params
