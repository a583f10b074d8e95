"""Two people with two clones and a bare remote, and two projects on one MLflow store."""

import pytest
from helpers import (
    STUMP,
    TREES,
    blank_mlflow_store,
    call_ictal,
    commit,
    copy_project,
    prepared_project,
    run,
    run_stages,
    set_params,
    version_folder,
    write,
)

import ictal
from ictal.pipeline.project import Project

pytestmark = pytest.mark.slow
FAIR = TREES | {"montage": {"name": "custom", "channels": ["Fz-Cz"]}}
RULES = {"gate.rules": {"auroc": {"tolerance": 0.02}}}


def test_two_people_register_roll_back_merge_and_detect_with_one_champion(corpus, tmp_path):
    def work(root, experiments):
        set_params(root, {f"experiments.{name}": own for name, own in experiments.items()})
        run_stages(root, last="page")

    def share(root, *push):
        run(root, "dvc", "commit", "--force")
        commit(root)
        run(root, "dvc", "push", "--recursive", "registry")
        run(root, "git", "push", "origin", *push)

    ann = copy_project(prepared_project(), tmp_path / "ann", RULES)
    run(tmp_path, "git", "init", "--bare", "--initial-branch=main", "remote.git")
    run(ann, "git", "remote", "add", "origin", tmp_path / "remote.git")
    run(ann, "dvc", "remote", "add", "--default", "shared", tmp_path / "storage")
    work(ann, {"m": STUMP})
    share(ann, "main")
    run(tmp_path, "git", "clone", "remote.git", "bo")
    bo = ictal.init(tmp_path / "bo", data=corpus)

    work(ann, {"m": FAIR})
    ictal.rollback(reason="it misses temporal seizures", project=ann)
    share(ann, "main")
    work(bo, {"n": TREES})
    assert [one["version"] for one in ictal.versions(project=bo) if one["champion"]] == [2]
    share(bo, "main:bo")

    run(bo, "git", "fetch")
    said = call_ictal(bo, "merge", "origin/main", status=2).stderr
    assert "Resolve the conflicts in params.yaml," in said
    assert "registry" not in run(bo, "git", "diff", "--name-only", "--diff-filter=U").stdout
    run(bo, "git", "checkout", "--theirs", "params.yaml")
    set_params(bo, {"experiments.n": TREES})
    run(bo, "git", "add", "params.yaml")
    assert "champion is v1 (m)" in call_ictal(bo, "merge").stderr
    run(bo, "git", "commit", "--no-edit")
    assert run(bo, "git", "status", "--porcelain").stdout == ""
    assert ictal.gate("origin/main", project=bo).status == 0
    run(bo, "git", "push", "origin", "main")
    run(ann, "git", "pull", "--ff-only", "origin", "main")

    recording = min(corpus.rglob("*.edf"))
    scores = [
        ictal.detect(recording, root / "out", scores=True, project=root)[1] for root in (ann, bo)
    ]
    assert scores[0].read_text() == scores[1].read_text()
    assert ictal.versions(project=ann) == ictal.versions(project=bo)
    names = {one["experiment"]: one["name"] for one in ictal.versions(project=ann)[1:]}
    assert "Merged branches" in call_ictal(ann, "registry", "promote", "v2", status=2).stderr
    ictal.evaluate(recording, model=f"detection@{names['n']}", project=ann)
    card = version_folder(ann, names["n"]).with_suffix(".md").read_text()
    assert "was trained on 1 of these" in card.partition("## Later evaluations")[2]


def test_two_projects_on_one_store_keep_their_own_champions(tmp_path, monkeypatch):
    store = write(tmp_path / "team.db", blank_mlflow_store().read_bytes())
    monkeypatch.setenv("MLFLOW_TRACKING_URI", f"sqlite:///{store}")
    ids = {}
    for name, experiment in (("ward", TREES), ("wearable", FAIR)):
        changes = RULES | {"project": name, "experiments.m": experiment}
        project = run_stages(
            copy_project(prepared_project(), tmp_path / name, changes), "featurize"
        )
        ids[name] = project.registry("detection").history.champion.id
    client = Project(tmp_path / "ward").tracking_store.client

    def champions():
        names = ("detection", "ward.detection", "wearable.detection")
        return [client.get_model_version_by_alias(name, "champion").tags["id"] for name in names]

    assert champions() == [ids["ward"], ids["ward"], ids["wearable"]]
    client.delete_registered_model_tag("detection", "project")  # As the first release left it
    for name in ("wearable", "ward"):
        ictal.sync(project=tmp_path / name)
    assert champions() == [ids["ward"], ids["ward"], ids["wearable"]]
    assert client.get_registered_model("detection").tags == {"project": "ward"}
