"""`ictal evaluate`, with no project."""

import json
import shutil

import pytest
from browser import opened
from helpers import (
    ROOT,
    call_ictal,
    eeg_like,
    reproduced_project,
    results_of,
    seizure_free_corpora,
    write,
    write_edf,
)

import ictal
from ictal.pipeline.project import Project

pytestmark = pytest.mark.slow
RELEASED = ROOT / "tests/stored/release-0.1/project/build/models"


@pytest.fixture(autouse=True)
def outside_any_project(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def project():
    return Project(reproduced_project())


@pytest.fixture
def folder(tmp_path):
    """A plain corpus of two recordings, one with a seizure."""
    for seed, name in enumerate(("anna", "ben")):
        write_edf(tmp_path / f"ward/{name}/night.edf", eeg_like(2, 6000, seed))
    write(tmp_path / "ward/seizures.csv", "file,start,stop\nanna/night.edf,10,30\n")
    return tmp_path / "ward"


def test_it_gives_what_the_pipeline_gave_for_its_test_patients(project):
    run = project.run("trees")
    found = ictal.evaluate(project.data / "away", model=run.bundle)
    assert found["results"] | {"split": ""} == results_of(run)["test"] | {"split": ""}
    assert "occur too. If they are the same people" in found["warnings"][0]


def test_it_counts_the_events_that_detect_and_score_count(corpus, tmp_path):
    ictal.detect(corpus, tmp_path / "found")
    expected, found = ictal.score(corpus, tmp_path / "found"), ictal.evaluate(corpus)
    assert (found["model"], found["warnings"]) == ("pretrained", [])
    for key in ("hits", "misses", "false_alarms"):
        assert found["results"]["metrics"][key] == expected[key]
    assert expected["hits"] > 5


def test_two_models_are_compared_on_a_page_that_warns_of_training_data(project, corpus, tmp_path):
    trees, out = project.run("trees").bundle, tmp_path / "out"
    options = ("--model", "pretrained", "--against", trees, "--out", out, "--json")
    done = call_ictal(tmp_path, "evaluate", corpus, seizure_free_corpora() / "lab", *options)
    found = json.loads(done.stdout)
    assert found == json.loads((out / "evaluation.json").read_text())
    ours, theirs = (one["results"]["metrics"]["auroc"] for one in (found, found["against"]))
    change = found["against"]["difference"]["auroc"]
    assert change["value"] == pytest.approx(ours - theirs, abs=1e-6)
    assert change["interval"][0] < change["value"] < change["interval"][1]
    assert len(found["results"]["patients"]) == 9
    assert found["results"]["by_corpus"]["lab (simulated)"]["people"] == 4
    assert "was trained on 18 of these 22 recordings" in done.stderr
    with opened(out / "evaluation.html") as page:
        banners = page.locator(".banner").all_inner_texts()
        assert ["Simulated data" in banners[0], "trained on 18 of" in banners[1]] == [True, True]
        assert page.locator(".js-plotly-plot").count() >= 5


def test_a_corpus_with_no_seizures_gets_its_false_alarms(tmp_path):
    done = call_ictal(tmp_path, "evaluate", seizure_free_corpora() / "lab", "--out", tmp_path)
    assert "No seizure is labelled in lab" in done.stderr
    assert "False alarms in lab (simulated) | 0 in 0.13 h (0 to 664 a day)" in done.stdout
    assert "AUROC" not in done.stdout
    with opened(tmp_path / "evaluation.html") as page:
        assert page.locator(".js-plotly-plot").count() == 1


def test_released_bundles_are_scored_and_known_by_their_corpus(corpus, tmp_path):
    shutil.copytree(corpus, tmp_path / "simulated")
    found = ictal.evaluate(tmp_path / "simulated", model=RELEASED / "trees")
    assert found["results"]["metrics"]["auroc"] > 0.6
    assert "was trained on a corpus called simulated" in found["warnings"][0]
    types = ictal.evaluate(corpus, model=RELEASED / "types", out=tmp_path)
    assert "Weighted F1 by seizure" in types["summary"]
    with pytest.raises(ictal.IctalError, match="differ in their task"):
        ictal.evaluate(corpus, model=RELEASED / "types", against="pretrained")


def test_single_recordings_keep_their_labels_and_patients(folder):
    whole, singly = (ictal.evaluate(paths) for paths in (folder, sorted(folder.glob("*/*.edf"))))
    assert singly["results"] == whole["results"]
    assert whole["results"]["data"]["seizures"] == 1


def test_a_failing_recording_stops_it_unless_it_is_excluded_and_counted(folder):
    write(folder / "cleo/night.edf", "not an EDF")
    write_edf(folder / "dan/night.edf", labels=["SpO2", "Pulse"])
    with pytest.raises(ictal.IctalError, match=r"(?s)2 recordings cannot be scored.*cleo.*dan"):
        ictal.evaluate(folder)
    found = ictal.evaluate(folder, exclude_failing=True)
    assert found["results"]["data"]["recordings"] == 2
    assert found["warnings"][0].startswith("Excluded 2 recordings")


def test_a_dead_recording_is_unscored_and_not_quiet(tmp_path):
    write_edf(tmp_path / "dead/p/a.edf", eeg_like(2, 6000) * 0)
    found = ictal.evaluate(tmp_path / "dead")
    assert found["results"]["by_corpus"]["dead"]["unscored_s"] == 60
    assert "| unscored" in found["summary"]
