"""Runs in MLflow while they train, and under `dvc exp`."""

import json
import os
import re
import signal
import subprocess
import sys
import time
from functools import partial

import pytest
from helpers import (
    NETWORK,
    TREES,
    blank_mlflow_store,
    commit,
    copy_project,
    logged,
    prepared_project,
    run,
    run_stages,
    set_params,
    stages_run,
    write,
)
from servers import HOST, dask_scheduler, dask_worker, free_port

import ictal
from ictal.pipeline.project import Project

pytestmark = pytest.mark.slow
# It waits after a few epochs for as long as the file `hold` is there, and fails if that says so.
HELD = """
import time
from pathlib import Path

import torch

import ictal


class Body(torch.nn.Linear):
    epochs = 0

    def train(self, mode=True):
        self.epochs += mode and torch.is_grad_enabled()
        time.sleep(1.2 * (mode and Path("hold").exists()))
        while self.epochs > 3 and Path("hold").exists():
            if reason := Path("hold").read_text():
                raise RuntimeError(reason)
            time.sleep(0.1)
        return super().train(mode)

    def forward(self, x):
        return super().forward(x.flatten(1))


class Held(ictal.Network):
    def build(self, spec):
        return Body(spec.frames * spec.channels * spec.features, spec.classes)
"""


def until(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.3)
    return found


def held_project(root):
    experiment = NETWORK | {"model": "held", "optimizer": {"epochs": 4}, "augment": []}
    copy_project(prepared_project(), root, {"experiments.m": experiment})
    write(root / "plugins/held.py", HELD.replace('"hold"', repr(str(root / "hold"))))
    write(root / "mlflow.db", blank_mlflow_store().read_bytes())
    run_stages(root, "featurize", "tune")
    return root, write(root / "hold", "")


def first_folds_epochs(root):
    client, fold = Project(root).tracking_store.client, logged(root, "tags.fold = '1'")
    return fold and [m.step for m in client.get_metric_history(fold[0].info.run_id, "train_loss")]


def test_a_dask_workers_curve_shows_before_its_fold_ends(tmp_path):
    (root, hold), port = held_project(tmp_path / "p"), free_port()
    set_params(root, {"compute.scheduler": (address := f"tcp://{HOST}:{port}")})
    with (
        dask_scheduler(port),
        dask_worker(address, tmp_path),
        subprocess.Popen([sys.executable, "stages/train.py", "m"], cwd=root) as stage,
    ):
        try:
            # The worker takes the folds in any order.
            (fold,) = until(lambda: logged(root, "metrics.train_loss > 0 and tags.kind = 'fold'"))
            assert fold.info.status == "RUNNING"
        finally:
            hold.unlink()
    assert stage.returncode == 0
    assert sorted(first_folds_epochs(root)) == [1, 2, 3, 4]


def test_a_run_shows_while_it_trains_when_it_fails_or_is_killed_and_after_it_resumes(tmp_path):
    root, hold = held_project(tmp_path / "p")
    steps = partial(first_folds_epochs, root)

    def states():
        return {
            one.info.run_name: (one.info.status, one.data.tags.get("error")) for one in logged(root)
        }

    command = [sys.executable, "stages/train.py", "m"]
    with subprocess.Popen(
        command, cwd=root, stderr=subprocess.PIPE, text=True, start_new_session=True
    ) as stage:
        try:
            early = until(steps)
            assert states() == dict.fromkeys(
                ["m on tiny (simulated)", "m fold 1"], ("RUNNING", None)
            )
            until(
                lambda: re.search(
                    r"0/3 done, about \d+ \w+ left\. fold 1, epoch \d/4\n", stage.stderr.readline()
                )
            )
        finally:
            os.killpg(stage.pid, signal.SIGKILL)
    until(lambda: set(states().values()) == {("KILLED", "Its process was killed.")})
    first = {one.info.run_id for one in logged(root)}

    write(hold, "the GPU fell over")
    run(root, *command, status=2)
    status, reason = states()["m on tiny (simulated)"]
    assert (status, "the GPU fell over" in reason) == ("FAILED", True)

    hold.unlink()
    for _ in range(2):
        run_stages(root, "train", "evaluate")
        assert list(states().values()) == [("FINISHED", None)] * 4
    assert first < {one.info.run_id for one in logged(root)}
    assert len(early) < len(steps())
    assert sorted(steps()) == [1, 2, 3, 4]


def test_training_goes_on_when_mlflow_is_down(tmp_path, monkeypatch, capsys):
    search = {"trials": 2, "batch": 2, "prune": False}
    search["space"] = {"model.learning_rate": {"low": 0.05, "high": 0.5}}
    root = copy_project(prepared_project(), tmp_path / "p", {"experiments.m.search": search})
    monkeypatch.setattr("ictal.experiments.tracking.live._START_AFTER_S", -1)
    with monkeypatch.context() as patch:
        patch.setenv("MLFLOW_TRACKING_URI", f"sqlite:///{write(tmp_path / 'bad.db', 'x' * 999)}")
        run_stages(root, "tune", "tune")
    assert "Training was not affected" in capsys.readouterr().err
    set_params(root, {"experiments.m.search.trials": 4, "experiments.m.repeats": 2})
    run_stages(root, "tune", "tune")
    trial = logged(root, "tags.trial = '4'")[0]
    assert (trial.info.status, "fold3_train_loss" in trial.data.metrics) == ("FINISHED", True)
    assert [one.info.status for one in logged(root, "tags.kind = 'experiment'")] == ["SCHEDULED"]
    project = run_stages(root, "train", "report")
    assert (len(logged(root)), logged(root, "tags.trial = '4'")[0].info.run_id) == (
        8,
        trial.info.run_id,
    )
    cv = project.run("m").results.cv
    assert cv.repeats[0].metrics["auroc"] != cv.metrics["auroc"]
    assert "over 2 seeds" in project.summary_file.read_text()


def test_a_temporary_run_and_a_queued_sweep_share_the_data_the_cache_and_mlflow(corpus, tmp_path):
    root = ictal.init(tmp_path / "p", data=corpus)
    set_params(root, {"experiments": {"m": TREES}, "split.folds": 3, "compute": {"jobs": 1}})
    commit(root)
    run(root, "dvc", "exp", "run", "--temp", "--name", "first")
    features = set(root.glob(".ictal/cache/features/*"))
    run(root, "dvc", "exp", "run", "--queue", "-S", "experiments.m.model.trees=5,9")
    run(root, "dvc", "exp", "run", "--run-all")
    table = run(root, "dvc", "exp", "show", "--csv").stdout.splitlines()
    rows = [dict(zip(table[0].split(","), line.split(","), strict=False)) for line in table[1:]]
    shown = {row["Experiment"]: float(row["m.cv.auroc"]) for row in rows if row["Experiment"]}
    runs = logged(root, "tags.kind = 'experiment'")
    assert {one.data.tags["dvc_experiment"]: one.data.metrics["cv_auroc"] for one in runs} == shown
    assert (len(shown), sum(name.startswith("m.") for name in rows[0])) == (3, 3)
    assert set(root.glob(".ictal/cache/features/*")) == features != set()
    assert not [*root.rglob("*.edf"), *ictal.versions(project=root)]

    run(root, "dvc", "exp", "apply", "first")
    assert stages_run(run(root, "dvc", "repro")) == ["promote", "page"]
    assert [one["champion"] for one in ictal.versions(project=root)] == [True]
    commit(root)
    assert (ictal.gate(project=root).status, len(logged(root, "tags.kind = 'experiment'"))) == (
        0,
        3,
    )
    assert json.loads((root / "build/promotion.json").read_text())["judged"]
