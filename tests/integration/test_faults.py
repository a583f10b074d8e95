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
from itertools import pairwise

import pytest
from helpers import (
    NETWORK,
    call_ictal,
    copy_project,
    ledger_of,
    logged,
    once,
    own_data,
    prepared_project,
    read_json,
    run,
    run_stages,
    set_params,
    stages_run,
    version_folder,
)
from servers import doomed, python, stage_scripts

import ictal
from ictal import IctalError
from ictal.core.digest import folder_digest
from ictal.pipeline import stages
from ictal.pipeline.project import Project

pytestmark = pytest.mark.slow
SEARCH = {"trials": 3, "batch": 2, "space": {"augment.scale.spread": {"low": 0, "high": 0.5}}}
NET = NETWORK | {"model": NETWORK["model"] | {"dropout": 0.2}, "search": SEARCH}
KILLS = [
    ("featurize@m", r"cache/features/\w+$", 6),
    ("tune@m", r"phase-1\.pt$", 3 * 6 + 2),  # The second batch, in an epoch of its first fold
    ("train@m", r"train\.py .*phase-1\.pt$", 3),
    ("evaluate@m", r"mlartifacts/.*results\.json$", 1),
    (
        "promote",
        r"ledger/version-\w+\.json$",
        1,
    ),  # The version has its files, but is not in the ledger.
    ("promote", r"ledger/decision-\w+\.json$", 1),  # It is in the ledger, but has not been judged.
]


@once
def finished_project(home):
    return run_stages(copy_project(prepared_project(), home / "p"), "featurize", "page").root


@pytest.fixture
def root(tmp_path):
    return copy_project(finished_project(), tmp_path / "p")


def test_a_run_that_is_killed_again_and_again_ends_as_an_unbroken_one(root, tmp_path):
    run(root, "dvc", "commit", "--force")
    set_params(root, {"experiments.m": NET})
    run_stages(unbroken := copy_project(root, tmp_path / "unbroken"), "featurize")
    journal = tmp_path / "journal"

    def attempt(command, last, *point):
        done = subprocess.run(
            command,
            cwd=root,
            env=os.environ | doomed(journal, *point),
            capture_output=True,
            text=True,
            start_new_session=True,
            check=False,
        )
        assert (stages_run(done)[-1:], done.returncode) == ([last], -9 if point else 0), done.stderr
        assert ictal.load_detector(project=root).trained_on == "tiny (simulated)"

    # DVC would start a process for each stage, so it is there for the first and last kills only.
    attempt(python("dvc", "repro"), *KILLS[0])
    for outputs in ("build/tuning", "build/models", "build/evaluation", "reports/results"):
        shutil.rmtree(root / outputs)  # As DVC does before it runs a stage.
    for (resumed, *_), (name, *point) in pairwise(KILLS[:-1]):
        attempt(stage_scripts(resumed, name), name, *point)
    run(root, "dvc", "commit", "--force", *(name for name, *_ in KILLS if "@" in name))
    attempt(python("dvc", "repro"), *KILLS[-1])
    attempt(python("dvc", "repro"), "page")

    for folder in ("reports/results", "build/models", "build/tuning"):
        assert folder_digest(root / folder) == folder_digest(unbroken / folder)
    assert len({(one / "reports/metrics.json").read_text() for one in (root, unbroken)}) == 1
    assert ledger_of(root) == ledger_of(unbroken)
    assert [len(one["decisions"]) for one in ictal.versions(project=root)] == [1, 1]
    written = Counter(re.findall(r"cache/(\w+)/(\w+)(?:/phase.*)?$", journal.read_text(), re.M))
    times = {(kind, count) for (kind, _), count in written.items() if kind != "progress"}
    assert times == {("features", 1), ("studies", 1), ("folds", 1), ("models", 1)} | {
        ("checkpoints", NET["optimizer"]["epochs"])
    }
    store = Project(root).tracking_store
    runs = store.client.search_runs([store.experiment_id], run_view_type=3)  # Deleted ones too
    assert "RUNNING" not in {one.info.status for one in runs}
    active = [one for one in runs if one.info.lifecycle_stage == "active"]
    assert len(active) == (1 + 3) + (1 + 3 + 3)
    assert {one.info.status for one in active if one.data.tags["kind"] != "trial"} == {"FINISHED"}
    assert len(store.client.search_model_versions("name = 'detection'")) == 2
    assert not [*root.rglob(".partial-*"), *root.glob(".ictal/cache/checkpoints/*")]


def test_two_parallel_searches_on_one_sqlite_file_neither_lock_nor_cross(tmp_path):
    search = {"trials": 4, "space": {"model.learning_rate": {"low": 0.01, "high": 0.5}}}
    alone = copy_project(prepared_project(), tmp_path / "a", {"experiments.m.search": search})
    root = copy_project(alone, tmp_path / "p", {"compute.jobs": 2})
    expected = (run_stages(alone, "tune", "tune").tuning / "m.json").read_text()
    both = [subprocess.Popen([sys.executable, "stages/tune.py", "m"], cwd=root) for _ in "ab"]
    assert [one.wait(300) for one in both] == [0, 0]
    assert (root / "build/tuning/m.json").read_text() == expected
    set_params(root, {"compute.jobs": 1})
    run_stages(root, "tune", "evaluate")  # From the trials that the two have stored
    assert (root / "build/tuning/m.json").read_text() == expected
    assert sorted(
        (one.data.tags["trial"], one.data.params["model.learning_rate"])
        for one in logged(root, "tags.kind = 'trial'")
    ) == [
        (str(number), str(trial["values"]["model.learning_rate"]))
        for number, trial in enumerate(json.loads(expected)["trials"], start=1)
    ]


@pytest.mark.parametrize(
    ("name", "lost"), [("featurize", "features"), ("train", "folds"), ("train", "models")]
)
def test_a_full_disk_is_named_and_leaves_nothing_half_written(root, name, lost):
    expected = folder_digest(root / "build")
    shutil.rmtree(root / ".ictal/cache" / lost)
    done = subprocess.run(
        [sys.executable, "-B", f"stages/{name}.py", "m"],
        cwd=root,
        capture_output=True,
        text=True,
        preexec_fn=partial(resource.setrlimit, resource.RLIMIT_FSIZE, (1000, 1000)),
        check=False,
    )
    assert (done.returncode, "The disk or a quota is full" in done.stderr) == (2, True), done.stderr
    assert not list((root / ".ictal/cache" / lost).iterdir())
    run_stages(root, name, name)
    assert folder_digest(root / "build") == expected


def test_truncated_features_and_fits_are_made_again(root):
    expected = folder_digest(root / "build"), folder_digest(root / ".ictal/cache/features")
    for pattern in ("features/*/frames.f32", "folds/*/scored.npy", "models/*/weights/*"):
        for file in (root / ".ictal/cache").glob(pattern):
            os.truncate(file, file.stat().st_size // 8 * 4)
    run_stages(root, "train", "train")
    assert (
        folder_digest(root / "build"),
        folder_digest(root / ".ictal/cache/features"),
    ) == expected


def test_a_corrupt_champion_is_fetched_again_and_a_corrupt_bundle_refused(root, tmp_path):
    recording = min((root / "data/tiny").rglob("*.edf"))
    ictal.detect(recording, tmp_path / "before", scores=True, project=root)
    bundle = version_folder(root, 1) / "bundle"
    (bundle / "trees.ubj").write_bytes((bundle / "trees.ubj").read_bytes()[::-1])
    command = ["detect", recording, "--out", tmp_path / "after", "--scores"]
    assert (
        "trees.ubj is missing or damaged"
        in call_ictal(root, *command, "--model", bundle, status=2).stderr
    )
    call_ictal(root, *command)
    assert folder_digest(tmp_path / "after") == folder_digest(tmp_path / "before")


def test_a_raw_file_that_changed_after_validation_is_not_used(root):
    recording = min(own_data(root, "tiny").rglob("*.edf"))
    original, stamps = recording.read_bytes(), recording.stat()
    recording.write_bytes(original[:-2] + bytes(255 - byte for byte in original[-2:]))
    os.utime(recording, ns=(stamps.st_atime_ns, stamps.st_mtime_ns))
    shutil.rmtree(root / ".ictal/cache/features")
    with pytest.raises(IctalError, match=f"{recording.name} has changed or gone since"):
        run_stages(root, "featurize", "featurize")


def test_a_nan_loss_fails_its_trial_and_names_the_setting(root):
    search = {"trials": 2, "space": {"optimizer.lr": {"low": 0.01, "high": 1e37}}}
    wild = NETWORK | {"optimizer": {"epochs": 2, "lr": 1e37}}
    tame = NETWORK | {"optimizer": {"epochs": 2, "lr": 0.01}, "search": search}
    set_params(root, {"experiments": {"wild": wild, "tame": tame}})
    project = run_stages(root, "tune", "tune")
    trials = read_json(project.tuning / "tame.json")["trials"]
    assert [trial["state"] for trial in trials] == ["complete", "fail"]
    with pytest.raises(IctalError, match=r"Lower optimizer\.lr"):
        stages.train(project, "wild")
    assert not (root / "build/models/wild").exists()
