"""What release 0.1 wrote still works. `stored/release-0.1/README.md` says how it was made."""

import json
import shutil
from pathlib import Path

import mlflow.pyfunc
import numpy as np
import pandas as pd
import pytest
from helpers import commit, eeg_like, logged, noise, run, set_params, write_edf
from ruamel.yaml import YAML

import ictal
from ictal.pipeline.project import Project

STORED = Path(__file__).parent / "stored/release-0.1"
SCORES = json.loads((STORED / "scores.json").read_text())
SIGNAL, LAYOUT = noise(19, 1200), {"sfreq": 100, "ch_names": SCORES["ch_names"]}
ON_SOUND_SIGNAL = json.loads((STORED / "sound/scores.json").read_text())


def restored(name, root):
    """Copy a stored project into a git repository of its own."""
    shutil.copytree(STORED / name, root)
    for file in root.rglob("_gitignore"):
        file.rename(file.with_name(".gitignore"))
    run(root, "git", "init", "--initial-branch=main")
    commit(root)
    return root


def assert_as_released(table, name):
    expected = pd.DataFrame(SCORES["models"][name])
    # Scores are float32, and another processor's rounding moves them by about 1e-6.
    pd.testing.assert_frame_equal(table[list(expected)], expected, check_dtype=False, atol=2e-5)


@pytest.fixture
def project(tmp_path):
    return restored("project", tmp_path / "project")


@pytest.mark.parametrize("name", ["trees", "net", "tiny"])
def test_a_detector_gives_the_scores_that_it_gave(name, project, scoring_noise):
    ledger = json.loads((project / "registry/ledger.json").read_text())
    (number,) = (
        version["number"]
        for version in ledger["tasks"]["detection"]["versions"]
        if version["experiment"] == name
    )
    for model in (name, f"detection@v{number}", project / "build/models" / name / "bundle"):
        detector = ictal.load_detector(model, project=project)
        assert_as_released(detector.detect(SIGNAL, **LAYOUT).scores, name)


@pytest.mark.parametrize("name", ON_SOUND_SIGNAL)
def test_a_detector_scores_sound_signal_as_it_did_and_leaves_white_noise_unscored(name):
    bundle = STORED / ("sound" if name == "roaming" else "project/build/models") / name
    detector = ictal.load_detector(bundle, project=STORED / "project")
    found = detector.detect(eeg_like(19, 4000), **LAYOUT).scores["score"]
    np.testing.assert_allclose(found, ON_SOUND_SIGNAL[name], atol=2e-5)
    assert detector.detect(noise(19, 4000), **LAYOUT).scores["score"].isna().all()


def test_the_classifier_gives_the_class_that_it_gave(project):
    for model in ("types", "seizure-type@v1"):
        classifier = ictal.load_classifier(model, project=project)
        assert_as_released(classifier.classify(SIGNAL, **LAYOUT), "types")


@pytest.mark.parametrize("name", SCORES["models"])
def test_an_mlflow_model_gives_what_it_gave(name, tmp_path, monkeypatch, scoring_noise):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)  # Restores sys.path, to which MLflow adds `code`.
    model = mlflow.pyfunc.load_model(str(STORED / "mlflow" / name))
    assert_as_released(model.predict({"signal": SIGNAL} | LAYOUT), name)


def test_the_project_reproduces_gates_and_detects(project, tmp_path):
    # Each stage is a process, so only the quickest experiment runs again.
    trees = YAML(typ="safe").load(project / "params.yaml")["experiments"]["trees"]
    set_params(project, {"experiments": {"trees": trees}})
    for name in ("net", "tiny", "types"):
        (project / f"reports/results/{name}.json").unlink()
    commit(project)
    ictal.init(project)
    recording = write_edf(tmp_path / "noise.edf", eeg_like(19, 4000), labels=SCORES["ch_names"])
    first = json.loads((project / "registry/ledger.json").read_text())["tasks"]["detection"]

    def check(out):
        assert "Running stage 'featurize@trees'" in run(project, "dvc", "repro").stdout
        assert "against main: pass" in run(project, "ictal", "gate").stdout
        options = ("--model", "detection@v1", "--scores", "--out", out)
        run(project, "ictal", "detect", recording, *options)
        found = pd.read_csv(out / "noise_scores.tsv", sep="\t")["score"]
        expected = ON_SOUND_SIGNAL[first["versions"][0]["experiment"]]
        np.testing.assert_allclose(found, expected, atol=2e-5)

    check(tmp_path / "before")
    commit(project)
    run(project, "ictal", "upgrade")
    check(tmp_path / "after")
    commit(project)
    run(
        project,
        "dvc",
        "exp",
        "run",
        "--temp",
        "-n",
        "fewer",
        "-S",
        "experiments.trees.model.trees=3",
    )
    assert len(logged(project, "tags.dvc_experiment = 'fewer' and tags.kind = 'experiment'")) == 1
    assert Project(project).params.promotion.stored() == {"metric": "auroc"}
