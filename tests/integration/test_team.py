"""A team's MLflow server, PostgreSQL and S3 remote. The tests share one project, in order."""

import os
import shutil
from contextlib import ExitStack
from types import SimpleNamespace

import pytest
from helpers import TREES, commit, new_project, run, run_stages, set_params, write
from servers import HOST, PASSWORD, free_port, mlflow_server, postgres, s3_server

import ictal
from ictal import IctalError
from ictal.core.digest import folder_digest
from ictal.pipeline.project import Project

SEARCH = {"trials": 3, "space": {"model.max_depth": {"low": 1, "high": 4}}}


def database(address, name):
    import psycopg

    with psycopg.connect(address.replace("+psycopg", ""), autocommit=True) as connection:
        connection.execute(f"CREATE DATABASE {name}")
    return f"{address.rpartition('/')[0]}/{name}"


@pytest.fixture(scope="module")
def team(corpus, tmp_path_factory):
    import botocore.session

    home, tracking, s3 = tmp_path_factory.mktemp("team"), free_port(), free_port()
    with pytest.MonkeyPatch.context() as patch, postgres() as address, ExitStack() as servers:
        for name in [name for name in os.environ if name.startswith("AWS_")]:
            patch.delenv(name)
        settings = {
            "AWS_ACCESS_KEY_ID": "dummy",
            "AWS_SECRET_ACCESS_KEY": PASSWORD,
            "AWS_DEFAULT_REGION": "us-east-1",
            "AWS_ENDPOINT_URL": f"http://{HOST}:{s3}",
            "AWS_EC2_METADATA_DISABLED": "true",
            "AWS_CONFIG_FILE": str(write(home / "aws", "[default]\n")),
            "AWS_SHARED_CREDENTIALS_FILE": str(home / "aws"),
            "MLFLOW_TRACKING_URI": f"http://{HOST}:{tracking}",
            "MLFLOW_TRACKING_USERNAME": "team",
            "MLFLOW_TRACKING_PASSWORD": PASSWORD,
            "MLFLOW_HTTP_REQUEST_MAX_RETRIES": "0",
            "OPTUNA_STORAGE": database(address, "optuna"),
        }
        for name, value in settings.items():
            patch.setenv(name, value)
        servers.enter_context(s3_server(s3))
        botocore.session.Session().create_client("s3").create_bucket(Bucket="team")
        backend = database(address, "mlflow")

        def start_tracking():
            return servers.enter_context(mlflow_server(backend, home / "artifacts", tracking))

        data = shutil.copytree(corpus, home / "tiny")
        root = new_project(home / "first", {"trees": TREES | {"search": SEARCH}}, data=data)
        run(root, "dvc", "remote", "add", "--default", "team", "s3://team/ictal")
        run(root, "dvc", "remote", "modify", "team", "endpointurl", settings["AWS_ENDPOINT_URL"])
        server = start_tracking()
        done = run(root, "dvc", "repro")
        commit(root)
        run(root, "dvc", "push")
        yield SimpleNamespace(
            root=root, log=done.stdout + done.stderr, server=server, start_tracking=start_tracking
        )


def logged(root):
    store = Project(root).tracking_store
    return store.client.search_runs([store.experiment_id])


def stored_trials():
    import optuna

    storage = optuna.storages.RDBStorage(os.environ["OPTUNA_STORAGE"])
    counts = [study.n_trials for study in optuna.get_all_study_summaries(storage)]
    storage.remove_session()
    storage.engine.dispose()
    return counts


def test_runs_and_trials_are_on_the_servers_and_the_password_is_nowhere(team):
    runs = logged(team.root)
    assert (len(runs), stored_trials()) == (1 + 3 + 3, [3])
    assert not (team.root / "mlflow.db").exists()
    assert not (team.root / ".ictal/cache/studies").exists()
    assert PASSWORD not in team.log + str([one.to_dictionary() for one in runs])
    assert PASSWORD not in run(team.root, "git", "log", "--all", "--patch").stdout
    for folder in (team.root, team.root.with_name("artifacts")):
        run(folder, "grep", "--recursive", PASSWORD, ".", status=1)


def test_a_second_clone_detects_with_the_champion_and_trains_nothing(team, tmp_path):
    import mlflow

    run(tmp_path, "git", "clone", team.root, "second")
    run(second := tmp_path / "second", "dvc", "pull")
    recording = min((team.root / "data/tiny").rglob("*.edf"))
    run(second, "ictal", "detect", recording, "--out", tmp_path / "theirs", "--scores")
    ictal.detect(recording, tmp_path / "ours", scores=True, project=team.root)
    assert folder_digest(tmp_path / "theirs") == folder_digest(tmp_path / "ours")
    assert not (second / ".ictal").exists()
    shared = mlflow.artifacts.download_artifacts(
        "models:/detection@champion", dst_path=tmp_path / "m"
    )
    assert folder_digest(tmp_path / shared / "data/bundle") == folder_digest(
        second / "registry/detection/v1/bundle"
    )


def test_a_colleague_finds_the_trials_done(team, tmp_path):
    experiments, data = {"trees": TREES | {"search": SEARCH}}, team.root.with_name("tiny")
    run_stages(other := new_project(tmp_path / "other", experiments, data=data), last="tune")
    assert folder_digest(other / "build/tuning") == folder_digest(team.root / "build/tuning")
    assert not (other / ".ictal/cache/folds").exists()
    assert stored_trials() == [3]


@pytest.mark.parametrize("wrong", ["Wr0ngword", "Wr0ng%2Fword"])
def test_a_wrong_password_is_not_repeated(team, monkeypatch, wrong):
    monkeypatch.setenv("OPTUNA_STORAGE", os.environ["OPTUNA_STORAGE"].replace(PASSWORD, wrong))
    with pytest.raises(IctalError, match="Check OPTUNA_STORAGE") as caught:
        run_stages(team.root, "tune", "tune")
    assert "Wr0ng" not in str(caught.value)


def test_runs_from_an_outage_arrive_later_even_if_overwritten(team, capsys):
    before = len(logged(team.root))
    os.killpg(team.server.pid, 9)
    team.server.wait()
    for seed in (1, 2):  # The first is never registered, so the second leaves no file of it.
        set_params(team.root, {"experiments.trees": TREES | {"seed": seed}})
        run_stages(team.root, "featurize", "evaluate")
    assert capsys.readouterr().err.count("MLflow is not up to date") == 2
    team.start_tracking()
    run_stages(team.root, "promote", "promote")
    runs = logged(team.root)
    assert len(runs) == before + 2 * (1 + 3)
    assert {one.data.params["seed"] for one in runs} == {"0", "1", "2"}
    assert {one.info.status for one in runs} == {"FINISHED"}
    assert not list(Project(team.root).outbox.iterdir())
