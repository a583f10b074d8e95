"""A team's MLflow server, PostgreSQL and S3 remote."""

import os
from contextlib import ExitStack
from types import SimpleNamespace

import pytest
from helpers import (
    TREES,
    commit,
    copy_project,
    logged,
    prepared_project,
    run,
    run_stages,
    set_params,
    version_folder,
    write,
)
from servers import HOST, PASSWORD, free_port, mlflow_server, postgres, s3_server, stage_scripts

import ictal
from ictal import IctalError
from ictal.core.digest import folder_digest
from ictal.pipeline.project import Project

pytestmark = pytest.mark.slow
SEARCH = {"trials": 3, "space": {"model.max_depth": {"low": 1, "high": 4}}}


def database(address, name):
    import psycopg

    with psycopg.connect(address.replace("+psycopg", ""), autocommit=True) as connection:
        connection.execute(f"CREATE DATABASE {name}")
    return f"{address.rpartition('/')[0]}/{name}"


@pytest.fixture
def root(tmp_path):
    root = copy_project(prepared_project(), tmp_path / "first", {"experiments.m.search": SEARCH})
    (root / "mlflow.db").unlink()
    return root


@pytest.fixture
def team(root, tmp_path, monkeypatch):
    """The three servers, with the environment and the project's DVC remote pointing at them."""
    import botocore.session

    tracking, s3 = free_port(), free_port()
    with postgres() as address, ExitStack() as servers:
        for name in [name for name in os.environ if name.startswith("AWS_")]:
            monkeypatch.delenv(name)
        settings = {
            "AWS_ACCESS_KEY_ID": "dummy",
            "AWS_SECRET_ACCESS_KEY": PASSWORD,
            "AWS_DEFAULT_REGION": "us-east-1",
            "AWS_ENDPOINT_URL": f"http://{HOST}:{s3}",
            "AWS_EC2_METADATA_DISABLED": "true",
            "AWS_CONFIG_FILE": str(write(tmp_path / "aws", "[default]\n")),
            "AWS_SHARED_CREDENTIALS_FILE": str(tmp_path / "aws"),
            "MLFLOW_TRACKING_URI": f"http://{HOST}:{tracking}",
            "MLFLOW_TRACKING_USERNAME": "team",
            "MLFLOW_TRACKING_PASSWORD": PASSWORD,
            "MLFLOW_HTTP_REQUEST_MAX_RETRIES": "0",
            "OPTUNA_STORAGE": database(address, "optuna"),
        }
        for name, value in settings.items():
            monkeypatch.setenv(name, value)
        servers.enter_context(s3_server(s3))
        botocore.session.Session().create_client("s3").create_bucket(Bucket="team")
        backend = database(address, "mlflow")

        def start_tracking():
            return servers.enter_context(mlflow_server(backend, tmp_path / "artifacts", tracking))

        run(root, "dvc", "remote", "add", "--default", "team", "s3://team/ictal")
        run(root, "dvc", "remote", "modify", "team", "endpointurl", settings["AWS_ENDPOINT_URL"])
        yield SimpleNamespace(server=start_tracking(), start_tracking=start_tracking)


def stored_trials():
    import optuna

    storage = optuna.storages.RDBStorage(os.environ["OPTUNA_STORAGE"])
    counts = [study.n_trials for study in optuna.get_all_study_summaries(storage)]
    storage.remove_session()
    storage.engine.dispose()
    return counts


def test_a_team_shares_runs_trials_and_the_champion_through_an_outage(root, team, tmp_path, capsys):
    colleague = copy_project(root, tmp_path / "colleague")
    done = run(root, *stage_scripts("tune@m", "train@m", "evaluate@m", "promote", "report", "page"))
    run(root, "dvc", "commit", "--force")
    commit(root)
    pushed = run(root, "dvc", "push")
    log = done.stdout + done.stderr + pushed.stdout + pushed.stderr
    runs_and_trials_are_on_the_servers_and_the_password_is_nowhere(root, log)
    a_second_clone_detects_with_the_champion_and_trains_nothing(root, tmp_path)
    a_colleague_finds_the_trials_done(root, colleague)
    runs_from_an_outage_arrive_later_even_if_overwritten(root, team, capsys)


def runs_and_trials_are_on_the_servers_and_the_password_is_nowhere(root, log):
    runs = logged(root)
    assert (len(runs), stored_trials()) == (1 + 3 + 3, [3])
    assert not (root / "mlflow.db").exists()
    assert not (root / ".ictal/cache/studies").exists()
    assert PASSWORD not in log + str([one.to_dictionary() for one in runs])
    assert PASSWORD not in run(root, "git", "log", "--all", "--patch").stdout
    for folder in (root, root.with_name("artifacts")):
        run(folder, "grep", "--recursive", PASSWORD, ".", status=1)


def a_second_clone_detects_with_the_champion_and_trains_nothing(root, tmp_path):
    import mlflow

    run(tmp_path, "git", "clone", root, "second")
    run(second := tmp_path / "second", "dvc", "pull")
    recording = min((root / "data/tiny").rglob("*.edf"))
    for project, out in ((second, "theirs"), (root, "ours")):
        ictal.detect(recording, tmp_path / out, scores=True, project=project)
    assert folder_digest(tmp_path / "theirs") == folder_digest(tmp_path / "ours")
    assert not (second / ".ictal").exists()
    shared = mlflow.artifacts.download_artifacts(
        "models:/detection@champion", dst_path=tmp_path / "m"
    )
    assert folder_digest(tmp_path / shared / "data/bundle") == folder_digest(
        version_folder(second, 1) / "bundle"
    )


def a_colleague_finds_the_trials_done(root, colleague):
    run_stages(colleague, "tune", "tune")
    assert folder_digest(colleague / "build/tuning") == folder_digest(root / "build/tuning")
    assert not (colleague / ".ictal/cache/folds").exists()
    assert stored_trials() == [3]


def runs_from_an_outage_arrive_later_even_if_overwritten(root, team, capsys):
    before = len(logged(root))
    os.killpg(team.server.pid, 9)
    team.server.wait()
    for seed in (1, 2):  # The first is never registered, so the second leaves no file of it.
        set_params(root, {"experiments.m": TREES | {"seed": seed}})
        run_stages(root, "featurize", "evaluate")
    assert capsys.readouterr().err.count("MLflow is not up to date") == 2
    team.start_tracking()
    run_stages(root, "promote", "promote")
    runs = logged(root)
    assert len(runs) == before + 2 * (1 + 3)
    assert {one.data.params["seed"] for one in runs} == {"0", "1", "2"}
    assert {one.info.status for one in runs} == {"FINISHED"}
    assert not list(Project(root).outbox.iterdir())


def test_a_wrong_password_is_not_repeated(root, monkeypatch):
    with postgres() as address:
        for wrong in ("Wr0ngword", "Wr0ng%2Fword"):
            monkeypatch.setenv("OPTUNA_STORAGE", address.replace(PASSWORD, wrong))
            with pytest.raises(IctalError, match="Check OPTUNA_STORAGE") as caught:
                run_stages(root, "tune", "tune")
            assert "Wr0ng" not in str(caught.value)
