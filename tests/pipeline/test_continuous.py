"""The studies of continuous recordings, made small."""

import json
import re
from dataclasses import replace

import pandas as pd
import pytest
from helpers import (
    NETWORK,
    TREES,
    call_ictal,
    copy_project,
    here_and_away,
    logged,
    once,
    prepared_project,
    results_of,
    run_stages,
    set_params,
    trainer_on,
)

import ictal
from ictal.corpora.corpus import Event
from ictal.dataset.splits import SplitSettings, split_patients
from ictal.experiments.settings import Experiment
from ictal.pipeline import stages
from ictal.pipeline.project import Project

pytestmark = pytest.mark.slow
SMALL = {
    "cascade": {
        "study.base.features.f_step": 4,
        "study.base.model.width": 4,
        "study.base.sampler.windows": 24,
    },
    "tdnn-lstm": {
        "study.base.model": {"name": "tdnn-lstm", "width": 8, "hidden": 8},
        "study.base.sampler": {"name": "balanced", "windows": 64},
        "study.axes.channels": {"ch4": {"montage": {"size": 4}}},
    },
}


@once
def studies(home):
    here_and_away(home, 9, 1, recording_s=600)
    for name, small in SMALL.items():
        root = ictal.init(home / name, data=home / "here", test=home / "away", study=name)
        set_params(root, small | {"compute": {"jobs": 1}, "study.base.optimizer.epochs": 2})
        stages.study(run_stages(root, last="split"))
        run_stages(root, first="promote")
    return home


@pytest.fixture
def project(name, tmp_path):
    return Project(copy_project(studies() / name, tmp_path / name))


def line(report, heading, name):
    found = re.search(rf"## {heading}.*?\| {name}[ †]+\|(.*?)\|\n", report, re.DOTALL)
    return [cell.strip() for cell in found[1].split("|")]


@pytest.mark.parametrize("name", ["cascade"])
def test_table_one_has_the_scorers_counts_and_the_change_in_false_alarms(project):
    report, false = project.study_file.read_text(), {}
    for stage in ("baseline", "error-aware"):
        for heading, scorer in (
            ("Table I: by seizure", "tolerance"),
            ("Table I: by sec", "sample"),
        ):
            own = results_of(project.cell(f"merged_{stage}"))["cv"]["scorers"][scorer]
            counts = [str(own[key]) for key in ("misses", "false_alarms", "hits")]
            assert line(report, heading, f"{stage}, merged")[3:6] == counts
            false[stage, scorer] = own["false_alarms"]
    change = line(report, "Table I: by sec", "merged")[1]
    value, low, high = map(float, re.findall(r"[-+][\d.]+", change))
    assert low <= value == false["error-aware", "sample"] - false["baseline", "sample"] <= high
    assert re.search(
        r"error-aware, merged +\| 0.537 +\| 0.863 +\| 0.662 +\| 7 +\| 38 +\| 44", report
    )
    assert "FP per day is n/a, since a daily rate takes 24 h" in report
    assert len(list((project.root / ".ictal/cache/folds").iterdir())) == 2 * 3


@pytest.mark.parametrize("name", ["cascade"])
def test_mistakes_come_from_each_folds_own_training_patients_and_are_logged(project):
    mistakes = pd.read_parquet(project.cell("raw_error-aware").first_stage / "mistakes.parquet")
    folds = json.loads((project.root / "build/split.json").read_text())["folds"]
    for number, fold in enumerate(folds, start=1):
        assert set() < set(mistakes.query(f"fit == 'fold {number}'")["patient"]) <= set(fold["fit"])
    assert set(mistakes.query("fit == 'final'")["patient"].str[:4]) == {"here"}
    (cell,) = logged(project.root, "tags.kind = 'cell' and tags.cell = 'raw_error-aware'")
    assert {"first_train_loss", "train_loss"} <= cell.data.metrics.keys()
    files = project.tracking_store.client.list_artifacts(cell.info.run_id, "first_stage")
    assert [file.path for file in files] == ["first_stage/bundle", "first_stage/mistakes.parquet"]
    first = project.cell("raw_error-aware").first_stage / "bundle/weights.safetensors"
    assert first.read_bytes() == (project.cell("raw_baseline").bundle / first.name).read_bytes()


@pytest.mark.parametrize("name", ["tdnn-lstm"])
def test_tables_three_and_four_have_both_onsets_and_their_curves(project):
    report = project.study_file.read_text()
    cells, cv = line(report, "Table 3", "ch4"), results_of(project.cell("ch4"))["cv"]
    assert [int(cell.split(" of ")[1]) for cell in cells[-2:]] == [8, 10]
    assert sum(int(cell.split()[0]) for cell in cells[-2:]) == cv["scorers"]["ovlp"]["hits"]
    assert line(report, "Table 4", "ch4")[1][:5] == f"{cv['scorers']['taes']['sensitivity']:.3f}"
    assert len(line(report, "Table 4", "ch4")) == len(cells) - 2
    pictures = re.findall(r"\]\((.+)\)", report)
    assert [(project.root / "reports" / one).is_file() for one in pictures] == [True] * 4


@pytest.mark.parametrize("name", SMALL)
def test_the_bundle_detects_as_it_was_evaluated(project, name):
    root = project.root
    evaluated = pd.read_parquet(root / f"build/evaluation/{name}/test.parquet")
    recording = root / "data" / evaluated["recording"][0]
    call_ictal(root, "detect", recording, "--model", name, "--out", "found", "--scores")
    (file,) = (root / "found").glob("*_scores.tsv")
    found = pd.read_csv(file, sep="\t")["score"].tolist()
    assert found == pytest.approx(evaluated["score"].tolist(), abs=1e-6)


def test_a_validation_side_with_no_whole_window_matters_only_to_patience(corpus, tmp_path):
    trainer = trainer_on(corpus, tmp_path)
    fold = split_patients(trainer.records, SplitSettings(folds=3)).folds[0]
    brief = [Event(30, 5, "sz", "sz")]
    records = [
        replace(r, events=brief) if r.patient in fold.validation.ids else r for r in trainer.records
    ]
    block = NETWORK | {"model": {"name": "tdnn-lstm", "width": 4}, "window_s": 16}
    strategys = ({"name": "supervised", "patience": patience} for patience in (None, 2))
    tasks = [(Experiment(**block, training=strategy), fold) for strategy in strategys]
    fit, error = replace(trainer, records=records).fit_folds(tasks, "")
    assert list(fit.summary.history) == ["train_loss"]
    assert "have no window of seizure" in str(error)


def test_trees_that_make_no_mistakes_in_an_ordinary_project(tmp_path, capsys):
    strategy = {"name": "error-aware", "false_above": 1, "missed_up_to": 0}
    changes = {"experiments": {"t": TREES | {"training": strategy}}}
    project = run_stages(copy_project(prepared_project(), tmp_path / "p", changes), "featurize")
    assert "no second was trained: fold 1, fold 2, fold 3, final." in capsys.readouterr().err
    assert pd.read_parquet(project.run("t").first_stage / "mistakes.parquet").empty
    assert (
        ictal.load_detector(project.run("t").first_stage / "bundle").trained_on
        == "tiny (simulated)"
    )
