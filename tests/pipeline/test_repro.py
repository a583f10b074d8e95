"""The whole pipeline under real DVC and MLflow. The tests share one project, in order."""

import json
import re
import shutil

import mlflow
import mne
import numpy as np
import pandas as pd
import pytest
from helpers import (
    ALONE,
    NETWORK,
    ROOT,
    TREES,
    commit,
    new_project,
    run,
    run_stages,
    set_params,
    write_edf,
)

from ictal.core.digest import folder_digest
from ictal.corpora.simulator.corpus import Simulation, simulate
from ictal.pipeline.project import Project

SEARCH = {"trials": 2, "space": {"augment.scale.spread": {"low": 0, "high": 0.5}}}
EXPERIMENTS = {"trees": TREES, "net": NETWORK | {"search": SEARCH}}


@pytest.fixture(scope="module")
def root(corpus, tmp_path_factory):
    home = tmp_path_factory.mktemp("home")
    shutil.copytree(corpus, home / "tiny")
    simulate(home / "away", Simulation(patients=2, recording_s=60, seed=9), ALONE)
    root = new_project(home / "my pröject", EXPERIMENTS, data=home / "tiny", test=home / "away")
    (root / "lib").unlink()  # A copy of the code, which a test may edit.
    (root / "lib").symlink_to(shutil.copytree(ROOT / "src/ictal", home / "src/ictal"))
    run(root, "dvc", "repro")
    commit(root)
    return root


def ran(done):
    return set(re.findall(r"Running stage '(.+)'", done.stdout + done.stderr))


def logged(root):
    store = Project(root).tracking_store
    return store.client.search_runs([store.experiment_id])


def test_metrics_and_plots_are_there_for_dvc(root):
    metrics = json.loads(run(root, "dvc", "metrics", "show", "--json").stdout)[""]["data"][
        "reports/metrics.json"
    ]["data"]
    for name in EXPERIMENTS:
        assert 0.7 < metrics[name]["cv"]["auroc"] < 1
        assert 0.5 < metrics[name]["test"]["auroc"] <= 1
        assert "simulated" in metrics[name]["about"]["cv"]
        assert ("optimistic" in metrics[name]["about"]["cv"]) == (name == "net")
    run(root, "dvc", "plots", "show")
    assert "false_positive_rate" in (root / "dvc_plots/index.html").read_text()


def test_a_second_run_runs_nothing(root):
    assert ran(run(root, "dvc", "repro")) == set()


def test_git_holds_no_signal_and_no_absolute_path(root):
    files = run(root, "git", "ls-files").stdout.split("\n")[:-1]
    assert {
        "dvc.lock",
        "registry/ledger.json",
        "registry/detection/v1.dvc",
        "reports/results/net.json",
    } < set(files)
    assert not [name for name in files if name.startswith(("data", "lib", "build", "ml"))]
    assert not [name for name in files if str(root.parent) in (root / name).read_text()]


@pytest.mark.parametrize("name", EXPERIMENTS)
def test_detect_gives_the_scores_that_evaluation_gave(root, tmp_path, name):
    evaluated = pd.read_parquet(root / f"build/evaluation/{name}/test.parquet")
    recording = evaluated["recording"][0]
    done = run(
        root, "ictal", "detect", f"data/{recording}", "--model", name, "--out", tmp_path, "--scores"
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
    done = run(root, "ictal", "detect", path, "--out", tmp_path, "--scores")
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
    other = new_project(
        tmp_path / "other", EXPERIMENTS, data=root.parent / "tiny", test=root.parent / "away"
    )
    set_params(other, {"compute.jobs": 2})
    run_stages(other)
    for folder in ("reports/results", "build/models", "build/dataset"):
        assert folder_digest(other / folder) == folder_digest(root / folder)


def test_editing_a_package_makes_stale_the_stages_that_use_it(root):
    def stale():
        return {
            name.split("@")[0] for name in json.loads(run(root, "dvc", "status", "--json").stdout)
        }

    (root / "lib/models/__pycache__").mkdir(exist_ok=True)
    (root / "lib/models/__pycache__/new.pyc").write_text("x")
    for package, stages in (
        ("cli", set()),
        ("training", {"featurize", "tune", "train", "evaluate"}),
        ("report", {"evaluate", "promote", "report", "page"}),
    ):
        (added := root / "lib" / package / "added.py").write_text("# new")
        assert stale() == stages
        added.unlink()


def test_an_experiment_under_dvc_exp_is_logged_but_promotes_nothing(root):
    ledger, before = (root / "registry/ledger.json").read_text(), len(logged(root))
    done = run(root, "dvc", "exp", "run", "-S", "experiments.trees.model.trees=60")
    own = {f"{stage}@trees" for stage in ("tune", "train", "evaluate")}
    assert ran(done) == own | {"promote", "report", "page"}
    assert (root / "registry/ledger.json").read_text() == ledger
    assert len(logged(root)) == before + 4
    assert "trees.cv.auroc" in run(root, "dvc", "metrics", "diff").stdout
    assert "data/" not in run(root, "git", "log", "--all", "--name-only").stdout


def test_adding_one_recording_featurizes_one(root):
    path = root.parent / "away/sub-new/eeg/sub-new_task-x_eeg.edf"
    write_edf(path).with_name("sub-new_task-x_events.tsv").write_text(
        "onset\tduration\teventType\n"
    )
    done = run(root, "dvc", "repro", "featurize@trees")
    assert "Computed features for 1 of 23" in done.stderr


def test_an_experiment_that_cannot_take_the_test_channels_says_so(root):
    run_stages(root, "split")
    metrics = json.loads((root / "reports/metrics.json").read_text())
    assert (metrics["net"]["test"], bool(metrics["trees"]["test"])) == ({}, True)
    assert (
        "net has no test figure. 1 of 5 recordings lack channels"
        in (root / "reports/summary.md").read_text()
    )


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (
            {
                "experiments.net.montage": {"name": "custom", "channels": ["A1", "A2"]},
                "experiments.trees.seed": 1,
            },
            "cannot give A1, A2",
        ),
        ({"split.folds": 12}, "12 folds need 12 patients"),
        (
            {"experiments.net.model.name": "lsmt", "experiments.trees.seed": 1},
            "Did you mean 'lstm'",
        ),
    ],
)
def test_a_mistake_anywhere_stops_before_any_training(root, changes, message):
    params, fits = (root / "params.yaml").read_text(), set((root / ".ictal/cache/folds").iterdir())
    set_params(root, changes)
    done = run(root, "dvc", "repro", "train@trees", status=255)
    (root / "params.yaml").write_text(params)
    assert message in done.stderr
    assert set((root / ".ictal/cache/folds").iterdir()) == fits
