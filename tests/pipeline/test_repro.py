"""The whole pipeline under real DVC and MLflow."""

import json
import os
import shutil
import sys

import mlflow
import mne
import numpy as np
import pandas as pd
import pytest
from helpers import (
    ROOT,
    RUN_FOLDER,
    call_ictal,
    copy_project,
    logged,
    own_data,
    read_json,
    reproduced_project,
    run,
    run_stages,
    set_params,
    stages_run,
    stale_stages,
    unrun_project,
    version_folder,
    write_edf,
)

from ictal import IctalError
from ictal.core.digest import folder_digest
from ictal.pipeline.project import Project

pytestmark = pytest.mark.slow
EXPERIMENTS = ("trees", "net")


@pytest.fixture
def root(tmp_path):
    return copy_project(reproduced_project(), tmp_path / "my pröject")


def test_metrics_and_plots_are_there_for_dvc(root):
    (shown,) = json.loads(run(root, "dvc", "metrics", "show", "--json").stdout)[""]["data"].values()
    metrics = read_json(root / "reports/metrics.json")
    assert shown["data"]["net"]["cv"]["auroc"] == metrics["net"]["cv"]["auroc"]
    for name in EXPERIMENTS:
        assert 0.7 < metrics[name]["cv"]["auroc"] < 1
        assert 0.5 < metrics[name]["test"]["auroc"] <= 1
        assert "simulated" in metrics[name]["about"]["cv"]
        assert ("optimistic" in metrics[name]["about"]["cv"]) == (name == "net")
    run(root, "dvc", "plots", "show")
    assert "false_positive_rate" in (root / "dvc_plots/index.html").read_text()


def test_a_second_run_runs_nothing(root):
    assert stages_run(run(root, "dvc", "repro")) == []


def test_git_holds_no_signal_and_no_absolute_path(root):
    files = run(root, "git", "ls-files").stdout.split("\n")[:-1]
    assert {
        "dvc.lock",
        "registry/ledger.json",
        f"registry/detection/{version_folder(root, 1).name}.dvc",
        "reports/results/net.json",
    } < set(files)
    assert not [name for name in files if name.startswith(("data", "lib", "build", "ml"))]
    assert not [name for name in files if os.environ[RUN_FOLDER] in (root / name).read_text()]


@pytest.mark.parametrize("name", EXPERIMENTS)
def test_detect_gives_the_scores_that_evaluation_gave(root, tmp_path, name):
    evaluated = pd.read_parquet(root / f"build/evaluation/{name}/test.parquet")
    recording = evaluated["recording"][0]
    done = call_ictal(
        root, "detect", f"data/{recording}", "--model", name, "--out", tmp_path, "--scores"
    )
    found = pd.read_csv(done.stdout.split("\n")[1], sep="\t", dtype={"score": np.float32})
    np.testing.assert_array_equal(
        found["score"], evaluated[evaluated["recording"] == recording]["score"]
    )


def test_mlflow_has_each_experiment_fold_and_trial(root):
    runs = {one.info.run_name: one for one in logged(root)}
    assert len(runs) == 2 + 6 + 2
    parent, client = runs["net on tiny (simulated)"], Project(root).tracking_store.client
    results = json.loads((root / "reports/results/net.json").read_text())
    assert parent.data.metrics["cv_auroc"] == results["cv"]["metrics"]["auroc"]
    assert (parent.data.params["seed"], parent.data.params["model"]) == ("0", "lstm")
    assert (
        parent.data.tags["mlflow.source.git.commit"]
        == run(root, "git", "rev-parse", "HEAD~").stdout.strip()
    )
    assert results["cv"]["data"]["digest"] in {
        one.dataset.digest for one in parent.inputs.dataset_inputs
    }
    assert {"model", "plots", "out_of_fold.parquet"} < {
        file.path for file in client.list_artifacts(parent.info.run_id)
    }
    assert runs["net trial 2"].data.tags["mlflow.parentRunId"] == parent.info.run_id
    assert len(client.get_metric_history(runs["net fold 2"].info.run_id, "train_loss")) == 3


def test_the_champion_predicts_through_mlflow(root, tmp_path, monkeypatch):
    path = min((root / "data/away").rglob("*.edf"))
    done = call_ictal(root, "detect", path, "--out", tmp_path, "--scores")
    expected = pd.read_csv(done.stdout.split("\n")[1], sep="\t")["score"]
    monkeypatch.setenv("MLFLOW_TRACKING_URI", Project(root).tracking_store.uri)
    model, raw = (
        mlflow.pyfunc.load_model("models:/detection@champion"),
        mne.io.read_raw(path, verbose="error"),
    )
    signal, about = raw.get_data() * 1e6, {"sfreq": raw.info["sfreq"], "ch_names": raw.ch_names}
    for found in (
        model.predict({"signal": signal, **about}),
        model.predict(signal, params=about),
        model.predict(
            pd.DataFrame(signal.T, columns=raw.ch_names), params={"sfreq": about["sfreq"]}
        ),
    ):
        assert list(found) == ["onset", "duration", "score", "event"]
        np.testing.assert_allclose(found["score"], expected, atol=1e-4)
    with pytest.raises(Exception, match="microvolts"):
        model.predict(str(path))


def test_a_clean_run_elsewhere_gives_the_same_bytes(root, tmp_path):
    other = copy_project(unrun_project(), tmp_path / "other", {"compute.jobs": 2})
    run_stages(other, last="evaluate")
    for folder in ("reports/results", "build/models", "build/dataset"):
        assert folder_digest(other / folder) == folder_digest(root / folder)


def test_editing_a_package_makes_stale_the_stages_that_use_it(root, tmp_path):
    (root / "lib").unlink()  # A copy of the code, which may be edited.
    (root / "lib").symlink_to(shutil.copytree(ROOT / "src/ictal", tmp_path / "src/ictal"))
    run(root, sys.executable, "stages/split.py")
    (root / "lib/models/__pycache__").mkdir(exist_ok=True)
    (root / "lib/models/__pycache__/new.pyc").write_text("x")
    for package, expected in (
        ("cli", set()),
        ("training", {"featurize", "tune", "train", "evaluate"}),
        ("report", {"evaluate", "promote", "report", "page"}),
    ):
        (added := root / "lib" / package / "added.py").write_text("# new")
        assert {name.split("@")[0] for name in stale_stages(root)} == expected
        added.unlink()


def test_editing_one_experiment_leaves_the_other_and_the_features_fresh(root):
    set_params(root, {"experiments.trees.model.trees": 60})
    assert stale_stages(root) == {"tune@trees", "train@trees", "promote", "report"}


def test_a_new_test_recording_alone_is_featurized_and_a_lack_of_channels_is_said(root, capsys):
    path = own_data(root, "away") / "sub-new/eeg/sub-new_task-x_eeg.edf"
    write_edf(path).with_name("sub-new_task-x_events.tsv").write_text(
        "onset\tduration\teventType\n"
    )
    run(root, "dvc", "repro", "list@away")
    assert stale_stages(root) == {"ingest@away"}
    run_stages(root, last="evaluate")
    assert "Computed features for 1 of 23" in capsys.readouterr().err
    project = run_stages(root, "report")
    metrics = json.loads(project.metrics_file.read_text())
    assert (metrics["net"]["test"], bool(metrics["trees"]["test"])) == ({}, True)
    assert (
        "net has no test metrics. 1 of 5 recordings lack channels"
        in project.summary_file.read_text()
    )


def fits(root):
    return set((root / ".ictal/cache/folds").iterdir())


def test_a_mistake_in_one_experiment_stops_dvc_before_it_trains_another(root):
    before, absent = fits(root), {"name": "custom", "channels": ["A1", "A2"]}
    set_params(root, {"experiments.net.montage": absent, "experiments.trees.seed": 1})
    assert "cannot give A1, A2" in run(root, "dvc", "repro", "train@trees", status=255).stderr
    assert fits(root) == before


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"split.folds": 12}, "12 folds need 12 patients"),
        ({"experiments.net.model.name": "lsmt"}, "Did you mean 'lstm'"),
    ],
)
def test_a_mistake_anywhere_stops_before_any_training(root, changes, message):
    before = fits(root)
    set_params(root, changes | {"experiments.trees.seed": 1})
    with pytest.raises(IctalError, match=message):
        run_stages(root, "split", "train")
    assert fits(root) == before
