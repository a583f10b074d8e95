"""Real processes that are killed, starved of disk, or given damaged files."""

import json
import os
import re
import resource
import shutil
import subprocess
import sys
from collections import Counter
from functools import partial

import pytest
from helpers import NETWORK, TREES, new_project, run, run_stages, set_params
from servers import doomed, python

import ictal
from ictal.core.digest import folder_digest
from ictal.pipeline.project import Project

SEARCH = {"trials": 3, "batch": 2, "space": {"augment.scale.spread": {"low": 0, "high": 0.5}}}
NET = NETWORK | {"model": NETWORK["model"] | {"dropout": 0.2}, "search": SEARCH}
KILLS = [
    ("featurize@m", r"cache/features/\w+$", 6),
    ("tune@m", r"phase-1\.pt$", 3 * 6 + 2),  # The second batch, in an epoch of its first fold
    ("train@m", r"train\.py .*phase-1\.pt$", 3),
    ("evaluate@m", r"mlartifacts/.*results\.json$", 1),
    ("promote", r"ledger\.json$", 1),  # The version has its files, but is not in the ledger.
    ("promote", r"ledger\.json$", 2),  # It is in the ledger, but has not been judged.
]


def stage(root, name, *arguments, status=0):
    return run(root, sys.executable, f"stages/{name}.py", *arguments, status=status)


def test_a_run_that_is_killed_again_and_again_ends_as_an_unbroken_one(corpus, tmp_path):
    run_stages(root := new_project(tmp_path / "killed", {"m": TREES}, data=corpus), last="page")
    run(root, "dvc", "commit", "--force")
    set_params(root, {"experiments.m": NET})
    run_stages(unbroken := shutil.copytree(root, tmp_path / "unbroken", symlinks=True), "featurize")
    journal = tmp_path / "journal"
    for name, *point in [*KILLS, ("page",)]:
        done = subprocess.run(
            python("dvc", "repro"),
            cwd=root,
            env=os.environ | doomed(journal, *point),
            capture_output=True,
            text=True,
            start_new_session=True,
            check=False,
        )
        ran = re.findall(r"Running stage '(.+)'", done.stdout + done.stderr)
        assert (ran[-1:], done.returncode) == ([name], -9 if point else 0), done.stderr
        assert ictal.load_detector(project=root).trained_on == "tiny (simulated)"

    for folder in ("reports/results", "build/models", "build/tuning"):
        assert folder_digest(root / folder) == folder_digest(unbroken / folder)
    for file in ("reports/metrics.json", "registry/ledger.json"):
        assert (root / file).read_text() == (unbroken / file).read_text()
    assert [len(one["decisions"]) for one in ictal.versions(project=root)] == [1, 1]
    written = Counter(re.findall(r"cache/(\w+)/(\w+)(?:/phase.*)?$", journal.read_text(), re.M))
    times = {(kind, count) for (kind, _), count in written.items()}
    assert times == {("features", 1), ("studies", 1), ("folds", 1), ("models", 1)} | {
        ("checkpoints", NET["optimizer"]["epochs"])
    }
    store = Project(root).tracking_store
    runs = store.client.search_runs([store.experiment_id], run_view_type=3)  # Deleted ones too
    assert "KILLED" in {one.info.status for one in runs if one.data.tags["kind"] == "experiment"}
    assert "RUNNING" not in {one.info.status for one in runs}
    assert sum(one.info.lifecycle_stage == "deleted" for one in runs) == 1 + 3 + 3
    assert len(store.client.search_model_versions("name = 'detection'")) == 2
    assert not [*root.rglob(".partial-*"), *root.glob(".ictal/cache/checkpoints/*")]


@pytest.fixture(scope="module")
def home(corpus, tmp_path_factory):
    """A project with finished results. A test leaves them as it found them."""
    folder = tmp_path_factory.mktemp("home")
    search = {"trials": 4, "space": {"model.learning_rate": {"low": 0.01, "high": 0.5}}}
    data = shutil.copytree(corpus, folder / "tiny")
    root = new_project(folder / "p", {"m": TREES | {"search": search}}, data=data)
    run_stages(root)
    return root


def test_two_parallel_searches_on_one_sqlite_file_neither_lock_nor_cross(home):
    expected = (home / "build/tuning/m.json").read_text()
    for kind in ("studies", "folds"):
        shutil.rmtree(home / ".ictal/cache" / kind)
    set_params(home, {"compute.jobs": 2})
    both = [subprocess.Popen([sys.executable, "stages/tune.py", "m"], cwd=home) for _ in "ab"]
    assert [one.wait(300) for one in both] == [0, 0]
    assert (home / "build/tuning/m.json").read_text() == expected
    (home / "mlflow.db").unlink()
    stage(home, "tune", "m")
    stage(home, "evaluate", "m")
    set_params(home, {"compute.jobs": 1})
    assert (home / "build/tuning/m.json").read_text() == expected
    script = (
        "from ictal.pipeline.project import Project; store = Project.find('.').tracking_store\n"
        "for one in store.client.search_runs([store.experiment_id], \"tags.kind = 'trial'\"):\n"
        "    print(one.data.tags['trial'], one.data.params['model.learning_rate'])"
    )
    assert sorted(run(home, sys.executable, "-c", script).stdout.splitlines()) == [
        f"{number} {trial['values']['model.learning_rate']}"
        for number, trial in enumerate(json.loads(expected)["trials"], start=1)
    ]


@pytest.mark.parametrize(
    ("name", "lost"), [("featurize", "features"), ("train", "folds"), ("train", "models")]
)
def test_a_full_disk_is_named_and_leaves_nothing_half_written(home, name, lost):
    expected = folder_digest(home / "build")
    shutil.rmtree(home / ".ictal/cache" / lost)
    done = subprocess.run(
        [sys.executable, "-B", f"stages/{name}.py", "m"],
        cwd=home,
        capture_output=True,
        text=True,
        preexec_fn=partial(resource.setrlimit, resource.RLIMIT_FSIZE, (1000, 1000)),
        check=False,
    )
    assert (done.returncode, "The disk or a quota is full" in done.stderr) == (2, True), done.stderr
    assert not list((home / ".ictal/cache" / lost).iterdir())
    run_stages(home, name, name)
    assert folder_digest(home / "build") == expected


def test_truncated_features_and_fits_are_made_again(home):
    expected = folder_digest(home / "build"), folder_digest(home / ".ictal/cache/features")
    for pattern in ("features/*/frames.f32", "folds/*/scored.npy", "models/*/weights/*"):
        for file in (home / ".ictal/cache").glob(pattern):
            os.truncate(file, file.stat().st_size // 8 * 4)
    stage(home, "train", "m")
    assert (
        folder_digest(home / "build"),
        folder_digest(home / ".ictal/cache/features"),
    ) == expected


def test_a_corrupt_champion_is_fetched_again_and_a_corrupt_bundle_refused(home, tmp_path):
    recording = min((home / "data/tiny").rglob("*.edf"))
    ictal.detect(recording, tmp_path / "before", scores=True, project=home)
    bundle = home / "registry/detection/v1/bundle"
    (bundle / "trees.ubj").write_bytes((bundle / "trees.ubj").read_bytes()[::-1])
    command = ["ictal", "detect", recording, "--out", tmp_path / "after", "--scores"]
    assert (
        "trees.ubj is missing or damaged" in run(home, *command, "--model", bundle, status=2).stderr
    )
    run(home, *command)
    assert folder_digest(tmp_path / "after") == folder_digest(tmp_path / "before")


def test_a_raw_file_that_changed_after_validation_is_not_used(home):
    recording = min((home / "data/tiny").rglob("*.edf"))
    original, stamps = recording.read_bytes(), recording.stat()
    recording.write_bytes(original[:-2] + bytes(255 - byte for byte in original[-2:]))
    os.utime(recording, ns=(stamps.st_atime_ns, stamps.st_mtime_ns))
    shutil.rmtree(home / ".ictal/cache/features")
    done = stage(home, "featurize", "m", status=2)
    recording.write_bytes(original)
    assert f"{recording.name} has changed or gone since it was validated" in done.stderr


def test_a_nan_loss_fails_its_trial_and_names_the_setting(home):
    search = {"trials": 2, "space": {"optimizer.lr": {"low": 0.01, "high": 1e37}}}
    wild = NETWORK | {"optimizer": {"epochs": 2, "lr": 1e37}}
    calm = NETWORK | {"optimizer": {"epochs": 2, "lr": 0.01}, "search": search}
    set_params(home, {"experiments.wild": wild, "experiments.calm": calm})
    stage(home, "tune", "calm")
    trials = json.loads((home / "build/tuning/calm.json").read_text())["trials"]
    assert [trial["state"] for trial in trials] == ["complete", "fail"]
    run_stages(home, "tune", "tune")
    assert "Lower optimizer.lr" in stage(home, "train", "wild", status=2).stderr
    assert not (home / "build/models/wild").exists()
