"""A registry's life. The tests share one project, in order."""

import shutil
import socket
from types import SimpleNamespace

import mlflow
import numpy as np
import pytest
from helpers import STUMP, TREES, commit, new_project, noise, run, run_stages, set_params, write

import ictal
from ictal import IctalError
from ictal.pipeline.project import Project
from ictal.signals.montages import TEN_TWENTY

SIGNAL = {"signal": noise(19, 3000), "sfreq": 100, "ch_names": list(TEN_TWENTY)}
FAIR = TREES | {"montage": {"name": "custom", "channels": ["Fz-Cz"]}, "postprocess": ["threshold"]}


@pytest.fixture(scope="module")
def home(corpus, tmp_path_factory):
    folder = tmp_path_factory.mktemp("home")
    root = new_project(folder / "p", {"m": FAIR}, data=shutil.copytree(corpus, folder / "tiny"))
    run_stages(root)
    return SimpleNamespace(root=root, first=predictions(root))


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


def test_the_first_is_promoted_and_promoting_again_changes_nothing(home):
    store, ledger = (
        Project(home.root).tracking_store,
        (home.root / "registry/ledger.json").read_text(),
    )
    write(home.root / "registry/detection/v1/bundle/.DS_Store", "left by a file browser")
    run_stages(home.root, "evaluate")
    assert champion(home.root) == 1
    assert (home.root / "registry/ledger.json").read_text() == ledger
    assert len(store.client.search_runs([store.experiment_id])) == 4
    assert len(store.client.search_model_versions()) == 1
    with pytest.raises(IctalError, match="first champion"):
        ictal.rollback(project=home.root)


def test_a_worse_challenger_is_refused_with_the_reason_on_its_version(home):
    decision = challenge(home.root, STUMP)
    assert (decision["action"], champion(home.root)) == ("refuse", 1)
    assert "does not beat v1" in decision["reason"]
    assert (
        decision["reason"]
        in Project(home.root).tracking_store.client.get_model_version("detection", 2).description
    )


def test_a_better_ranking_with_a_useless_threshold_misses_the_floor(home):
    decision = challenge(
        home.root, TREES | {"postprocess": ["smooth", {"name": "threshold", "value": 2}]}
    )
    assert decision["action"] == "refuse"
    assert "beats v1" in decision["reason"]
    assert "below the floor" in decision["reason"]


def test_a_better_challenger_is_promoted(home):
    assert challenge(home.root, TREES)["action"] == "promote"
    assert champion(home.root) == 4
    assert predictions(home.root) != home.first


def test_a_rollback_restores_the_old_predictions_and_the_pipeline_respects_it(home):
    run(home.root, "ictal", "registry", "rollback", "--reason", "too eager on the ward")
    run_stages(home.root, "promote")
    assert (champion(home.root), predictions(home.root)) == (1, home.first)
    assert (
        "rollback, by person: too eager on the ward"
        in run(home.root, "ictal", "registry", "list").stdout
    )


def test_sync_restores_an_old_champion_after_a_move_and_after_a_loss(home):
    home.root = home.root.rename(home.root.with_name("renamed é"))
    ictal.sync(project=home.root)
    assert champion(home.root) == 1
    home.root = home.root.rename(home.root.with_name("emptied"))
    (home.root / "mlflow.db").unlink()
    for folder in ("mlartifacts", "registry/detection/v1"):
        shutil.rmtree(home.root / folder)
    run(home.root, "ictal", "registry", "sync")
    assert (champion(home.root), predictions(home.root)) == (1, home.first)
    shutil.rmtree(home.root / "mlartifacts")
    ictal.sync(project=home.root)
    assert champion(home.root) == 1


def test_a_person_can_promote_any_version(home):
    ictal.promote("v2", reason="it is quick", project=home.root)
    assert champion(home.root) == 2
    with pytest.raises(IctalError, match="no version 'v9'"):
        ictal.promote("v9", project=home.root)
    ictal.rollback(project=home.root)
    assert champion(home.root) == 1


def test_on_new_data_the_holders_settings_are_measured_again(home, monkeypatch):
    def outage(*arguments):
        raise IctalError("The cluster is down.")

    shutil.rmtree(home.root.parent / "tiny/sub-sim09")
    with monkeypatch.context() as patch:
        patch.setattr("ictal.pipeline.promotion.train", outage)
        with pytest.raises(IctalError, match=r"could not be tried.*cluster is down"):
            run_stages(home.root, last="promote")
    assert Project(home.root).registry("detection").history.champion.number == 1
    run_stages(home.root, "promote", "promote")
    *_, challenger, heir = ictal.versions(project=home.root)
    assert champion(home.root) == heir["version"]
    assert "the figures of v1 (m) no longer count" in heir["decisions"][0]["reason"]
    assert f"beats v{heir['version']}" in challenger["decisions"][0]["reason"]
    assert "but a person removed v4" in challenger["decisions"][0]["reason"]


def test_a_clone_pulls_the_champion_or_with_no_remote_trains_one(home, tmp_path):
    commit(home.root)
    run(tmp_path, "git", "clone", home.root, "clone")
    with pytest.raises(IctalError, match="no DVC remote"):
        predictions(clone := tmp_path / "clone")
    ictal.init(clone, data=home.root.parent / "tiny")
    set_params(clone, {"experiments.m.seed": 1})
    run_stages(clone)
    assert (
        "are lost" in ictal.versions(project=clone)[champion(clone) - 1]["decisions"][-1]["reason"]
    )
    run(home.root, "dvc", "remote", "add", "--default", "shared", tmp_path / "remote")
    run(home.root, "dvc", "push", "--recursive", "registry")
    commit(home.root)
    run(tmp_path, "git", "clone", home.root, "second")
    assert predictions(tmp_path / "second") == predictions(home.root)


def test_another_store_is_honoured_and_one_that_is_down_loses_nothing(
    home, tmp_path, monkeypatch, capsys
):
    with socket.socket() as silent:
        silent.bind(("127.0.0.1", 0))
        monkeypatch.setenv("MLFLOW_HTTP_REQUEST_MAX_RETRIES", "0")
        monkeypatch.setenv(
            "MLFLOW_TRACKING_URI", f"http://me:secret@127.0.0.1:{silent.getsockname()[1]}"
        )
        assert challenge(home.root, TREES | {"seed": 2})["action"] == "promote"
    messages = capsys.readouterr().err
    assert "ictal registry sync" in messages
    assert "secret" not in messages
    monkeypatch.setenv("MLFLOW_TRACKING_URI", f"sqlite:///{tmp_path}/team.db")
    ictal.sync(project=home.root)
    assert champion(home.root) == 7
    assert (tmp_path / "team.db").is_file()


def test_with_several_experiments_it_settles_at_once_and_refuses_a_half_run(home):
    off = TREES | {"seed": 3, "postprocess": ["smooth", {"name": "threshold", "value": 2}]}
    experiments = {"off": off, "fair": FAIR, "stump": STUMP}
    root = new_project(home.root.with_name("several"), experiments, data=home.root.parent / "tiny")
    run_stages(root)
    listed = ictal.versions(project=root)
    assert [(one["experiment"], one["champion"]) for one in listed][:2] == [
        ("off", False),
        ("fair", True),
    ]
    ictal.promote(project=root)
    assert ictal.versions(project=root) == listed
    assert (
        "registry/detection/v1/"
        in run(root, "git", "check-ignore", "registry/detection/v1/x").stdout
    )
    assert not (root / "registry/detection/.gitignore").exists()  # It would change with the branch.
    shutil.rmtree(home.root.parent / "tiny/sub-sim08")
    set_params(root, {"experiments": {"fair": FAIR}})
    run_stages(root, last="evaluate")
    set_params(root, {"experiments": experiments})
    with pytest.raises(IctalError, match="different data"):
        ictal.promote(project=root)
    assert ictal.versions(project=root) == listed
