"""The registry of a real project: its ledger, DVC's copies and MLflow's mirror."""

import json
import shutil
import socket

import mlflow
import numpy as np
import pytest
from helpers import (
    STUMP,
    TREES,
    call_ictal,
    commit,
    copy_project,
    eeg_like,
    ledger_of,
    logged,
    once,
    own_data,
    prepared_project,
    read_json,
    run,
    run_stages,
    set_params,
    version_folder,
    write,
)

import ictal
from ictal import IctalError
from ictal.pipeline.project import Project
from ictal.signals.montages import TEN_TWENTY

pytestmark = pytest.mark.slow
SIGNAL = {"signal": eeg_like(19, 3000), "sfreq": 100, "ch_names": list(TEN_TWENTY)}
FAIR = TREES | {"montage": {"name": "custom", "channels": ["Fz-Cz"]}, "postprocess": ["threshold"]}
NEVER = ["smooth", {"name": "threshold", "value": 2}]
# AUROC is near 0.9 for TREES, 0.7 for FAIR and 0.6 for STUMP. A threshold chosen on so few patients
# is unsteady, so sensitivity has only its floor.
RULES = {
    "gate.rules": {
        "auroc": {"tolerance": 0.02},
        "second_sensitivity": {"tolerance": 1, "floor": 0.05},
    }
}


@once
def one_champion(home):
    """`FAIR` is v1, and the champion."""
    root = copy_project(prepared_project(), home / "p", RULES | {"experiments.m": FAIR})
    return run_stages(root, "featurize").root


@once
def rolled_back(home):
    """`TREES` won as v2 and is still in the params, but a person brought v1 back."""
    challenge(root := copy_project(one_champion(), home / "p"), TREES)
    ictal.rollback(project=root)
    return root


@pytest.fixture
def first(tmp_path):
    return copy_project(one_champion(), tmp_path / "p")


@pytest.fixture
def root(tmp_path):
    return copy_project(rolled_back(), tmp_path / "p")


def predictions(root):
    detector = ictal.load_detector(project=root)
    return (
        detector.detect(SIGNAL["signal"], sfreq=100, ch_names=TEN_TWENTY).scores["score"].tolist()
    )


def champion(root):
    """The ledger's champion, having checked that MLflow's is the same and predicts the same."""
    (number,) = [one["version"] for one in ictal.versions(project=root) if one["champion"]]
    client = Project(root).tracking_store.client
    shown = client.get_model_version_by_alias("detection", "champion")
    assert shown.tags["ledger"] == f"v{number}"
    model = mlflow.pyfunc.load_model(
        client.get_model_version_download_uri("detection", shown.version)
    )
    np.testing.assert_array_equal(model.predict(SIGNAL)["score"], predictions(root))
    return number


def challenge(root, experiment):
    set_params(root, {"experiments.m": experiment})
    run_stages(root, "featurize", "promote")
    return ictal.versions(project=root)[-1]["decisions"][-1]


def test_the_first_is_promoted_and_promoting_again_changes_nothing(first):
    ledger = ledger_of(first)
    write(version_folder(first, 1) / "bundle/.DS_Store", "left by a file browser")
    run_stages(first, "evaluate")
    assert champion(first) == 1
    assert ledger_of(first) == ledger
    assert len(logged(first)) == 4
    assert len(Project(first).tracking_store.client.search_model_versions()) == 1
    with pytest.raises(IctalError, match="first champion"):
        ictal.rollback(project=first)


def test_a_worse_model_is_refused_a_better_one_promoted_and_a_rollback_respected(first):
    before, decision = predictions(first), challenge(first, STUMP)
    assert (decision["action"], champion(first)) == ("refuse", 1)
    assert "does not beat v1" in decision["reason"]
    shown = Project(first).tracking_store.client.get_model_version("detection", 2)
    assert decision["reason"] in shown.description

    assert challenge(first, TREES)["action"] == "promote"
    assert champion(first) == 3
    assert predictions(first) != before

    call_ictal(first, "registry", "rollback", "--reason", "too eager on the ward")
    run_stages(first, "promote")
    assert (champion(first), predictions(first)) == (1, before)
    listed = call_ictal(first, "registry", "list").stdout
    assert "rollback, by person: too eager on the ward" in listed


def test_a_better_ranking_with_a_useless_threshold_misses_the_floor(root):
    decision = challenge(root, TREES | {"postprocess": NEVER})  # The fits are cached.
    assert decision["action"] == "refuse"
    assert "beats v1" in decision["reason"]
    assert "below the floor" in decision["reason"]


def test_sync_restores_an_old_champion_after_a_move_and_after_a_loss(root):
    expected = predictions(one_champion())
    ictal.sync(project=root)
    root = root.rename(root.with_name("renamed é"))
    ictal.sync(project=root)
    assert champion(root) == 1
    root = root.rename(root.with_name("emptied"))
    (root / "mlflow.db").unlink()
    for folder in ("mlartifacts", version_folder(root, 1)):
        shutil.rmtree(root / folder)
    call_ictal(root, "registry", "sync")
    assert (champion(root), predictions(root)) == (1, expected)
    shutil.rmtree(root / "mlartifacts")
    ictal.sync(project=root)
    assert champion(root) == 1


def test_a_person_can_promote_any_version(root):
    ictal.promote("v2", reason="it is quick", project=root)
    assert champion(root) == 2
    with pytest.raises(IctalError, match="no version 'v9'"):
        ictal.promote("v9", project=root)
    ictal.rollback(project=root)
    assert champion(root) == 1


def test_on_new_data_the_champions_settings_are_measured_again(root, monkeypatch):
    def outage(*arguments):
        raise IctalError("The cluster is down.")

    shutil.rmtree(own_data(root, "tiny") / "sub-sim09")
    run_stages(root, last="evaluate")
    with monkeypatch.context() as patch:
        patch.setattr("ictal.pipeline.champions.train", outage)
        with pytest.raises(IctalError, match=r"could not be tried.*cluster is down"):
            run_stages(root, "promote", "promote")
    assert Project(root).registry("detection").history.champion.number == 1
    run_stages(root, "promote", "promote")
    *_, challenger, retrained = ictal.versions(project=root)
    assert champion(root) == retrained["version"]
    assert "of v1 (m) no longer count" in retrained["decisions"][0]["reason"]
    assert f"beats v{retrained['version']}" in challenger["decisions"][0]["reason"]
    assert "but a person removed v2" in challenger["decisions"][0]["reason"]


def test_a_clone_with_no_remote_trains_its_own_champion(first, corpus, tmp_path):
    commit(first)
    run(tmp_path, "git", "clone", first, "clone")
    with pytest.raises(IctalError, match="no DVC remote"):
        predictions(clone := tmp_path / "clone")
    ictal.init(clone, data=corpus)
    set_params(clone, {"experiments.m": TREES})
    run_stages(clone)
    assert champion(clone) == 2
    assert "are lost" in ictal.versions(project=clone)[-1]["decisions"][-1]["reason"]


def test_a_clone_pulls_the_champion(first, tmp_path):
    run(first, "dvc", "remote", "add", "--default", "shared", tmp_path / "remote")
    run(first, "dvc", "push", "--recursive", "registry")
    commit(first)
    run(tmp_path, "git", "clone", first, "clone")
    assert predictions(tmp_path / "clone") == predictions(first)


def test_another_store_is_honoured_and_one_that_is_down_loses_nothing(
    first, tmp_path, monkeypatch, capsys
):
    with socket.socket() as silent:
        silent.bind(("127.0.0.1", 0))
        monkeypatch.setenv("MLFLOW_HTTP_REQUEST_MAX_RETRIES", "0")
        monkeypatch.setenv(
            "MLFLOW_TRACKING_URI", f"http://me:secret@127.0.0.1:{silent.getsockname()[1]}"
        )
        assert challenge(first, TREES)["action"] == "promote"
    messages = capsys.readouterr().err
    assert "ictal registry sync" in messages
    assert "secret" not in messages
    monkeypatch.setenv("MLFLOW_TRACKING_URI", f"sqlite:///{tmp_path}/team.db")
    ictal.sync(project=first)
    assert champion(first) == 2
    assert (tmp_path / "team.db").is_file()


def test_with_several_experiments_it_settles_at_once_and_refuses_a_half_run(tmp_path):
    experiments = {"off": TREES | {"postprocess": NEVER}, "fair": FAIR, "stump": STUMP}
    root = copy_project(prepared_project(), tmp_path / "p", RULES | {"experiments": experiments})
    run_stages(root, "featurize")
    listed = ictal.versions(project=root)
    assert [(one["experiment"], one["champion"]) for one in listed][:2] == [
        ("off", False),
        ("fair", True),
    ]
    ictal.promote(project=root)
    assert ictal.versions(project=root) == listed
    assert run(root, "git", "check-ignore", version_folder(root, 1) / "x").stdout
    assert not (root / "registry/detection/.gitignore").exists()  # It would change with the branch.
    results = read_json(file := root / "reports/results/fair.json")
    del results["cv"]["patients"]["tiny/sim08"]  # As if it alone had run since that patient left.
    write(file, json.dumps(results))
    with pytest.raises(IctalError, match="different data"):
        ictal.promote(project=root)
    assert ictal.versions(project=root) == listed
