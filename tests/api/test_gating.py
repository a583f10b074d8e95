"""The gate on a real git history, and the workflow's own shell steps."""

import json
import os
import re
import shutil
import subprocess

import pytest
from helpers import (
    ROOT,
    STUMP,
    TINY,
    TREES,
    call_ictal,
    commit,
    copy_project,
    new_project,
    once,
    read_json,
    run,
    run_stages,
    set_params,
    write,
)
from ruamel.yaml import YAML

import ictal

pytestmark = pytest.mark.slow


@once
def history(home):
    """A project with its results committed on main, and the branch `change` checked out."""
    root = new_project(home / "p", {"m": TREES})
    set_params(root, {"simulate.simulated": TINY | {"patients": 12}})
    run_stages(root, "simulate", "page")
    record_results(root)
    run(root, "git", "checkout", "-b", "change")
    return root


@pytest.fixture
def root(tmp_path):
    return copy_project(history(), tmp_path / "p")


def record_results(root, *stages):
    """Leave dvc.lock and git as `dvc repro` and a commit would. The workflow's test runs that."""
    run(root, "dvc", "commit", "--force", *stages)
    commit(root)


def workflow(root, tmp_path, **env):
    """Run the workflow's shell steps in a new clone, with stand-ins for pip and gh."""
    run(tmp_path, "git", "clone", root, "runner")
    for tool, ending in (("pip", ""), ("gh", "exit ${GH_STATUS:-0}")):
        write(
            tmp_path / "bin" / tool,
            f'#!/bin/sh\necho {tool} "$@" >> "$RUNNER_TEMP/calls"\n{ending}\n',
        ).chmod(0o755)
    own = {
        "BASE": "origin/main",
        "SOURCE": "ictal.whl",
        "DATA": "",
        "NUMBER": "7",
        "RUNNER_TEMP": str(tmp_path),
    }
    own |= {
        "GITHUB_STEP_SUMMARY": str(tmp_path / "summary"),
        "PATH": f"{tmp_path}/bin:{os.environ['PATH']}",
    }
    status = 0
    for step in YAML().load(root / ".github/workflows/gate.yml")["jobs"]["gate"]["steps"]:
        if "run" in step and (not status or "if" in step):
            done = subprocess.run(
                ["bash", "-e", "-c", step["run"]],
                cwd=tmp_path / "runner",
                env=os.environ | own | env,
                check=False,
            )
            status = status or done.returncode
    assert "gh pr comment 7 --body-file" in (tmp_path / "calls").read_text()
    return status, (tmp_path / "summary").read_text()


def test_a_comment_passes(root):
    write(root / "params.yaml", "# A comment\n" + (root / "params.yaml").read_text())
    assert "| m " in call_ictal(root, "gate").stdout


def test_a_new_seed_is_stale_until_it_has_run_and_then_passes(root, tmp_path):
    set_params(root, {"experiments.m.seed": 1})
    assert "stale: tune@m" in call_ictal(root, "gate", status=2).stderr
    run_stages(root, "featurize", "evaluate")
    run_stages(root, "report")
    record_results(root)
    status, posted = workflow(root, tmp_path, MODE="committed")
    assert (status, (tmp_path / "runner/data").exists()) == (0, False)
    assert ": pass" in posted


@pytest.mark.parametrize(
    ("threshold", "cause"),
    [(0, "second_specificity is 0.000"), (2, "second_sensitivity is 0.000")],
    ids=["always on", "always off"],
)
def test_a_useless_threshold_fails(root, threshold, cause):
    set_params(root, {"experiments.m.postprocess": [{"name": "threshold", "value": threshold}]})
    run_stages(root, "tune", "evaluate")  # The fits are cached.
    (root / "dvc.lock").unlink()  # It spares asking DVC. A regression outranks stale results.
    assert cause in call_ictal(root, "gate", "--against", "main", status=1).stderr


def test_the_workflow_reproduces_gates_and_posts(root, tmp_path):
    set_params(root, {"experiments.m": STUMP})
    commit(root)
    status, posted = workflow(root, tmp_path, MODE="reproduce")
    assert status == 1
    assert ": regression" in posted
    assert "m: auroc" in posted
    changed, worse, advice = posted.split("### ")[1:]
    assert re.search(r"\| model\.trees +\| 30 +\| 1 ", changed)
    assert "simulated/sim" in worse
    assert "gate.accept" in advice


def test_a_fork_has_no_variables_no_data_and_no_right_to_comment(corpus, tmp_path):
    root = run_stages(new_project(tmp_path / "p", {"m": TREES}, data=corpus), last="page").root
    with (root / ".github/ictal-source.txt").open("a") as file:
        print("git+https://example.org/ictal.git@abc", file=file)
    record_results(root)
    status, posted = workflow(root, tmp_path, MODE="reproduce", SOURCE="", GH_STATUS="1")
    assert (status, ": pass" in posted, "No data is linked" in posted) == (0, True, True)
    assert "--requirement .github/ictal-source.txt" in (tmp_path / "calls").read_text()


def test_actionlint_accepts_the_workflows():
    if not shutil.which("actionlint"):
        pytest.skip("actionlint is not installed. conda-forge has it.")
    assert run(ROOT, "actionlint").stdout == ""


def test_without_the_data_a_half_run_pipeline_is_still_stale(root, tmp_path):
    set_params(root, {"experiments.m.seed": 2})
    run_stages(root, "tune", "train")
    record_results(root, "tune@m", "train@m")
    status, posted = workflow(root, tmp_path, MODE="committed")
    assert status == 2
    assert "ran on an older build/models/m" in posted


def test_edited_code_or_results_are_stale(root):
    files = ["stages/train.py", "reports/results/m.json"]
    for file in files:
        write(root / file, (root / file).read_text() + "\n")
    verdict = ictal.gate(project=root)
    assert verdict.status == 2
    assert [file for file in files if file in verdict.causes[0]] == files


def test_only_the_branch_that_wrote_a_reason_is_excused_by_it(root):
    def branch(name, start, changes):
        run(root, "git", "checkout", "-B", name, start)
        set_params(root, changes)
        commit(root)

    branch("fork", "main", {"gate.accept": "an old reason"})
    branch("base", "fork", {"gate.accept": None})
    branch("change", "fork", {})
    results = read_json(file := root / "reports/results/m.json")
    results["cv"]["metrics"]["auroc"] -= 0.2  # A large drop, which stays above the floor
    write(file, json.dumps(results))
    record_results(root)
    assert ictal.gate("base", project=root).status == 1
    set_params(root, {"gate.accept": "one channel is all that the wearable has"})
    assert ictal.gate("base", project=root).status == 0


def test_an_unknown_ref_is_an_error(root):
    assert (
        "no commit called '--all'" in call_ictal(root, "gate", "--against=--all", status=2).stderr
    )


def test_projects_get_this_repositorys_pipeline_and_workflow(root):
    for name in ("dvc.yaml", "stages/train.py", ".github/workflows/gate.yml"):
        assert (root / name).read_text() == (ROOT / name).read_text()
