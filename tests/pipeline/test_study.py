"""A study under real DVC and MLflow."""

import json
import re
import statistics

import pandas as pd
import pytest
from helpers import (
    TREES,
    call_ictal,
    commit,
    copy_project,
    here_and_away,
    logged,
    new_project,
    once,
    results_of,
    run,
    run_stages,
    set_params,
    stages_run,
    stale_stages,
)
from sklearn.metrics import roc_auc_score

import ictal
from ictal import IctalError
from ictal.pipeline import stages
from ictal.pipeline.project import Project

pytestmark = pytest.mark.slow
SMALL = {
    "gate.rules": {"auroc": {"tolerance": 0.02}},  # Networks so small may miss any floor.
    "compute": {"jobs": 1},
    "study.base.window_s": 4,
    "study.base.stride_s": 4,
    "study.base.optimizer": {"epochs": 3, "lr": 0.01, "batch_size": 16},
    "study.base.sampler": {"name": "balanced", "windows": 96, "min_windows": 96},
    "study.axes.model": {
        "dcrnn": {"model": {"name": "dcrnn", "hidden": 4, "layers": 1}},
        "trees": {"model": "xgboost"},
    },
    "study.axes.loss": {"dice": {"loss": "dice"}},
    "study.axes.graph": {"correlation": {}},
    "study.axes.start.pre-trained.training": {"name": "next-clip", "epochs": 1, "windows": 32},
    "study.tables.pre-training.fixed.loss": "dice",
    "study.tables.pre-training.title": "<b>Pre</b>|training",
}
CELLS = ["dice_dcrnn_plain", "dice_dcrnn_augmented", "augmented_dice_dcrnn_correlation_pre-trained"]


@once
def corpora(home):
    """Four patients to train on have tonic-clonic seizures, and one to test on."""
    return here_and_away(home, 18, 3, recording_s=120)


@once
def study(home):
    options = ("--study", "tonic-clonic", "--data", "here", "--test", "away")
    call_ictal(corpora(), "init", root := home / "p", *options)
    set_params(root, SMALL)
    run(root, "dvc", "repro")
    commit(root)
    return root


@pytest.fixture
def typed():
    return corpora()


@pytest.fixture
def root(tmp_path):
    return copy_project(study(), tmp_path / "p")


def metrics(root):
    return json.loads((root / "reports/metrics.json").read_text())


def of_kind(root, kind):
    return logged(root, f"tags.kind = '{kind}'")


def test_the_report_has_our_figures_beside_the_published(root):
    report = (root / "reports/study.md").read_text()
    seconds = pd.read_parquet(root / "build/cells/dice_dcrnn_plain/out_of_fold.parquet")
    folds = [roc_auc_score(fold["label"], fold["score"]) for _, fold in seconds.groupby("fold")]
    ours = f"{statistics.mean(folds):.3f} ± {statistics.stdev(folds):.3f}"
    assert re.search(rf"dice +\| dcrnn +\| {ours}.*\| 0.675 ± 0.012 +\| 0.781 ± 0.048", report)
    assert seconds.query("label == 1")["patient"].nunique() == 4
    for words in (
        "here (simulated) (tonic-clonic against the rest), 3 folds by patient",
        "dice_trees_plain, dice_trees_augmented are n/a: the model 'xgboost' takes no",
        "Task: tonic-clonic seizures against everything else.",
        "3 of 5 cells ran",
        "† had not converged",
        r"## &lt;b>Pre&lt;/b>\|training",
    ):
        assert words in report
    assert re.search(r"split.folds +\| 5 +\| 3 +\| for a short run", report)
    assert re.search(r"window_s +\| 12 +\| 4 +\| changed in params.yaml", report)
    assert re.search(r"sz_gen_m_tonicClonic +\| 5 +\| \d+ +\| 48 +\| 5548", report)
    assert re.search(r"Ours, cross-validation +\| \d+ +\| \d+ +\| 540 ", report)
    pictures = re.findall(r"\]\((.+)\)", report)
    assert [(root / "reports" / picture).is_file() for picture in pictures] == [True] * 3


def test_a_second_run_runs_nothing(root):
    assert stages_run(run(root, "dvc", "repro")) == []


def test_each_cell_is_an_entry_and_a_run_and_only_the_winner_has_a_bundle(root):
    found = metrics(root)
    assert list(found) == ["tonic-clonic", *sorted(CELLS)]
    assert found["tonic-clonic"]["cv"]["auroc"] == max(found[cell]["cv"]["auroc"] for cell in CELLS)
    assert [name for name in found if found[name]["test"]] == ["tonic-clonic"]
    assert [name for name in found if "optimistic" in found[name]["about"]["cv"]] == [
        "tonic-clonic"
    ]
    cells = {one.data.tags["cell"]: one for one in of_kind(root, "cell")}
    assert cells.keys() == set(CELLS)
    for name, one in cells.items():
        assert one.data.metrics["cv_auroc"] == found[name]["cv"]["auroc"]
        tags = [f.data.tags for f in of_kind(root, "fold") if f.data.tags["experiment"] == name]
        assert sorted((t["model"], t["loss"], t["fold"]) for t in tags) == [
            ("dcrnn", "dice", fold) for fold in "123"
        ]
    assert cells[CELLS[0]].data.tags["axis.augmentation"] == "plain"
    with pytest.raises(IctalError, match=r"no bundle. The best cell's is called tonic-clonic"):
        ictal.load_detector(CELLS[0], project=root)


def test_the_winner_is_champion_of_its_own_task_and_detects_as_evaluated(root):
    evaluated = pd.read_parquet(root / "build/evaluation/tonic-clonic/test.parquet")
    recording = evaluated["recording"][0]
    detector = ictal.load_detector("targeted-detection@champion", project=root)
    found = detector.detect(root / "data" / recording).scores["score"]
    assert found.tolist() == evaluated[evaluated["recording"] == recording]["score"].tolist()
    assert "tonic-clonic against the rest" in detector.trained_on
    with pytest.raises(IctalError, match="Try --model targeted-detection@champion"):
        ictal.load_detector(project=root)


def test_the_gate_watches_the_winner(root):
    verdict = ictal.gate(project=root)
    assert verdict.status == 0
    assert re.search(r"tonic-clonic +\| auroc .* \+0\.000", verdict.markdown)
    set_params(root, {"study.axes.start.pre-trained.training.epochs": 2})
    assert "study has changes in params.yaml" in ictal.gate(project=root).causes[0]


def test_a_change_to_one_cell_trains_and_logs_that_cell_alone(root):
    before, fits = metrics(root), set((root / ".ictal/cache/folds").iterdir())
    set_params(root, {"study.axes.start.pre-trained.training.epochs": 2})
    assert stale_stages(root) == {"study"}
    stages.study(Project(root))
    run_stages(root, "report")
    assert len(set((root / ".ictal/cache/folds").iterdir()) - fits) == 3
    assert [cell for cell in CELLS if metrics(root)[cell] != before[cell]] == CELLS[2:]
    assert len(of_kind(root, "cell")) == 4


def test_sync_brings_the_cells_back(root):
    (root / "mlflow.db").unlink()
    call_ictal(root, "registry", "sync")
    assert len(of_kind(root, "cell")) == 3


def test_a_study_of_ones_own_with_a_bundle_for_every_cell(typed, tmp_path):
    root = new_project(tmp_path / "p", {"m": TREES}, data=typed / "here", test=typed / "away")
    axes = {"channels": {"any": {}, "absent": {"montage": {"name": "custom", "channels": ["Oz"]}}}}
    tables = {"t": {"title": "Channels", "rows": "channels", "metric": "event_f1"}}
    study = {"name": "mine", "bundles": "all", "base": TREES, "axes": axes, "tables": tables}
    set_params(root, {"study": study, "experiments": {}})
    assert "no stage that runs it" in run(root, "python", "stages/split.py", status=2).stderr
    stages.study(run_stages(root, last="split"))
    run_stages(root, first="promote")
    assert metrics(root)["any"]["test"] == metrics(root)["mine"]["test"] != {}
    assert ictal.load_detector("any", project=root).trained_on == "here (simulated)"
    report = (root / "reports/study.md").read_text()
    assert "absent is n/a: 18 of 18 recordings lack channels" in report
    assert "Event F1 is n/a, since there is so little background" in report
    assert "ublished" not in report


def test_targets_in_an_ordinary_project(typed, tmp_path):
    experiments = {"any": TREES, "rare": TREES | {"targets": ["tonic-clonic"]}}
    root = new_project(tmp_path / "p", experiments, data=typed / "here")
    with pytest.raises(IctalError, match=r"split\.targets: 4 patients.*Set it to \[tonic-clonic\]"):
        run_stages(root)
    set_params(root, {"split.targets": ["tonic-clonic"]})
    project = run_stages(root, "split")
    assert [results_of(project.run(name))["cv"]["data"]["seizures"] for name in experiments] == [
        36,
        4,
    ]
    assert "## Cross-validation of targeted-detection" in project.summary_file.read_text()

    def champions():
        tasks = ("detection", "targeted-detection")
        return [str(Project(root).registry(task).history.champion) for task in tasks]

    assert champions() == ["v1 (any)", "v1 (rare)"]
    set_params(root, {"experiments.rare.targets": ["tonic-clonic", "focal"]})
    run_stages(root, "featurize")
    assert champions() == ["v1 (any)", "v2 (rare)"]
    decision = ictal.versions(task="targeted-detection", project=root)[-1]["decisions"][-1]
    assert "looks for other seizure types" in decision["reason"]
    set_params(root, {"experiments.any.targets": ["focal"]})
    with pytest.raises(IctalError, match="compete for one champion"):
        run_stages(root)
