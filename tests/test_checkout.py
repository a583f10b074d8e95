"""`make run` leaves this repository clean, while a user's project commits its results."""

import json
import shutil

import pytest
from helpers import ROOT, commit, run, write
from ruamel.yaml import YAML

import ictal

RESULTS = [
    "dvc.lock",
    "reports/metrics.json",
    "reports/results/lstm.json",
    "reports/summary.md",
    "reports/validation.json",
    "registry/ledger.json",
    "registry/detection/v1.dvc",
    "registry/detection/v1.md",
]


def changed(root):
    lines = run(root, "git", "status", "--porcelain", "--untracked-files=all").stdout.splitlines()
    return sorted(line[3:] for line in lines)


def outputs():
    for stage in YAML(typ="safe").load(ROOT / "dvc.yaml")["stages"].values():
        body = stage.get("do", stage)
        for out in body["outs"] + body.get("metrics", []):
            yield (out if isinstance(out, str) else next(iter(out))).replace("${key}", "lstm")


@pytest.fixture
def clone(tmp_path):
    """The files that git tracks here, other than the code, in a repository of their own."""
    for name in run(ROOT, "git", "ls-files", ":!src", ":!tests", ":!docs").stdout.splitlines():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(ROOT / name, tmp_path / name, follow_symlinks=False)
    run(tmp_path, "git", "init")
    commit(tmp_path)
    return tmp_path


def test_no_output_of_the_pipeline_shows_in_git(clone):
    for name in {*outputs(), *RESULTS}:
        write(clone / name if "." in name else clone / name / "file", "new")
    assert changed(clone) == []


def test_dvc_keeps_its_lock_out_of_git_and_a_second_run_does_nothing(clone):
    stage = {"cmd": "echo 1 > reports/one", "outs": [{"reports/one": {"cache": False}}]}
    write(clone / "dvc.yaml", json.dumps({"stages": {"one": stage}}))
    commit(clone)
    run(clone, "make", "dvc.lock")
    assert "Running stage" in run(clone, "dvc", "repro").stdout
    run(clone, "make", "dvc.lock")
    assert "Running stage" not in run(clone, "dvc", "repro").stdout
    assert changed(clone) == []


def test_a_users_project_commits_its_results(tmp_path):
    root = ictal.init(tmp_path / "project")
    for name in RESULTS:
        write(root / name, "new")
    assert changed(root) == sorted(RESULTS)


def test_the_baseline_has_the_results_of_each_default_experiment():
    results = [json.loads(file.read_text()) for file in (ROOT / "baseline").glob("*.json")]
    expected = YAML(typ="safe").load(ROOT / "params.yaml")["experiments"]
    assert sorted(one["experiment"] for one in results) == sorted(expected), "Run `make baseline`."
