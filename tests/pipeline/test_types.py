"""The task seizure-type as a study and in an ordinary project."""

import json
import re
import statistics
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from helpers import (
    TREES,
    TYPES,
    call_ictal,
    commit,
    copy_project,
    here_and_away,
    new_project,
    once,
    results_of,
    run,
    run_stages,
    set_params,
)
from sklearn.metrics import f1_score

import ictal
from ictal import IctalError
from ictal.corpora.bids import read_events_tsv
from ictal.experiments.studies.papers import read_paper
from ictal.pipeline import stages
from ictal.pipeline.project import Project
from ictal.signals.formats import open_recording

pytestmark = pytest.mark.slow
AXES = read_paper("seizure-types").full["study"]["axes"]
SMALL = {
    "compute": {"jobs": 1},
    "experiments.band-power": TREES,
    "study.axes.f_max": {level: AXES["f_max"][level] for level in ("f12", "f24")},
    "study.axes.window": {"w1": AXES["window"]["w4"]},
    "study.base.sampler.windows": 100,
    "study.axes.overlap": {"o75": {"overlap": 0}},
    "study.axes.tuning.tuned.search.trials": 2,
    "study.axes.split.leaky.leaky_split.folds": 2,
    "study.axes.model.xgboost.model.trees": 2,
    "study.axes.model.xgboost.search.space": {"model.max_depth": {"low": 1, "high": 4}},
    "study.axes.model.resnet.model.weights": "./absent",
    "study.tables.grid-by-seizure.only.method": ["spectra"],
    **{f"study.tables.best-by-{unit}.best.rows": 1 for unit in ("seizure", "patient")},
}


@once
def corpora(home):
    return here_and_away(home, 14, 3, recording_s=120)


@once
def study(home):
    options = ("--study", "seizure-types", "--data", "here", "--test", "away")
    call_ictal(corpora(), "init", root := home / "p", *options)
    set_params(root, SMALL)
    stages.study(run_stages(root, last="evaluate"))
    run_stages(root, "promote", "page")
    run(root, "dvc", "commit", "--force")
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


def test_the_report_has_both_splits_with_baselines_and_the_published_tables(root):
    report = (root / "reports/study.md").read_text()
    shown = []
    for split in ("patient", "leaky"):
        (name,) = (
            n
            for n in metrics(root)
            if {split, "untuned", "spectra", "f24", "knn"} < {*n.split("_")}
        )
        rows = pd.read_parquet(root / f"build/cells/{name}/out_of_fold.parquet")
        assert rows["seizure"].nunique() == len(rows) == 28
        assert rows.groupby("patient")["fold"].nunique().max() == (1 if split == "patient" else 2)
        folds = [
            f1_score(f["label"], f["predicted"], average="weighted")
            for _, f in rows.groupby("fold")
        ]
        shown.append(f"{statistics.mean(folds):.3f} ± {statistics.stdev(folds):.3f}")
        assert ("leaky" in metrics(root)[name]["about"]["cv"]) == (split == "leaky")
    assert re.search(rf"spectra +\| knn +\| {shown[0]} +\| {shown[1]}", report)
    assert re.search(
        r"correlations +\| f48 +\| w1 +\| o75 +\| 0.901 +\| 0.807 +\| 0.851 +\| n/a", report
    )
    for words in (
        "Baselines in 3 folds by patient: majority 0.",
        "Baselines in 2 folds by seizure (leaky): majority 0.",
        "knn (leaky)",
        "limited a fold to 100 of its windows",
        "n/a: model.weights: there is no absent/model.safetensors",
        "n/a: the model 'resnet-50' needs a row for each channel",
    ):
        assert words in report
    tested = pd.read_parquet(root / "build/evaluation/seizure-types/test.parquet")["label"]
    majority = f1_score(tested, [tested.mode()[0]] * len(tested), average="weighted")
    assert re.search(rf"on away.* Baselines: majority {majority:.3f}, chance 0", report)
    pictures = re.findall(r"\]\((.+)\)", report)
    assert [(root / "reports" / picture).is_file() for picture in pictures] == [True] * 7


def test_the_second_step_tunes_the_first_steps_best_and_no_leaky_cell_wins(root):
    cells = {frozenset(name.split("_")): one for name, one in metrics(root).items()}
    for method in ("spectra", "correlations"):
        merits = {
            f_max: max(
                one["cv"]["weighted_f1_fold_mean"]
                for levels, one in cells.items()
                if {"patient", "untuned", method, f_max} < levels and levels & {"knn", "sgd"}
            )
            for f_max in ("f12", "f24")
        }
        tuned = [levels for levels in cells if {"patient", "tuned", method} < levels]
        assert len(tuned) == 3
        assert all(max(merits, key=merits.get) in levels for levels in tuned)
        assert all("optimistic" in cells[levels]["about"]["cv"] for levels in tuned)
    fair = [one["cv"]["weighted_f1"] for levels, one in cells.items() if "patient" in levels]
    assert metrics(root)["seizure-types"]["cv"]["weighted_f1"] == max(fair)
    (version,) = ictal.versions(task="seizure-type", project=root)
    assert (version["champion"], version["metric"]) == (True, "weighted_f1")
    assert "by patient" in version["data"]


def test_the_champion_classifies_as_evaluated_also_through_mlflow(root):
    import mlflow

    rows = pd.read_parquet(root / "build/evaluation/seizure-types/test.parquet")
    rows = rows[rows["recording"] == rows["recording"][0]]
    path, classifier = root / "data" / rows["recording"][0], ictal.load_classifier(project=root)
    found = classifier.classify(path, rows[["onset", "duration"]])
    assert found["class"].tolist() == rows["predicted"].tolist()
    np.testing.assert_allclose(found["class_confidence"], rows.filter(regex="^p_").max(axis=1))

    client = Project(root).tracking_store.client
    source = client.get_model_version_by_alias("seizure-type", "champion").source
    given = {"signal": np.random.default_rng(0).normal(0, 20, (20, 2000)), "sfreq": 250}
    given["ch_names"] = [channel.label for channel in open_recording(path).channels][:20]
    served = mlflow.pyfunc.load_model(source).predict(given)
    pd.testing.assert_frame_equal(served, classifier.classify(given.pop("signal"), **given))
    with pytest.raises(IctalError, match="has no signal from 500 to 505 s"):
        classifier.classify(path, pd.DataFrame({"onset": [500], "duration": [5]}))
    with pytest.raises(IctalError, match="should be a pandas table"):
        classifier.classify(path, [(1, 2)])


def test_detect_writes_the_types(root, tmp_path):
    def detected(*words):
        (file,) = call_ictal(root, "detect", "--out", tmp_path, *words).stdout.split()
        assert read_events_tsv(tmp_path / file).rows
        return pd.read_csv(file, sep="\t")

    path = sorted((root / "data/away").rglob("*.edf"))[0]
    plain, typed = detected(path), detected("--types", path)
    assert typed.equals(detected(path, "--types", "build/models/seizure-types"))
    (root / "seizure-types").mkdir()  # As an earlier `--out seizure-types` leaves it.
    assert typed.equals(detected(path, "--types", "seizure-types"))
    assert list(typed) == [*plain, "seizureClass", "classConfidence"]
    assert typed[["onset", "duration", "confidence"]].equals(
        plain[["onset", "duration", "confidence"]]
    )
    expected = ictal.load_classifier(project=root).classify(path, plain)
    assert typed["eventType"].tolist() == expected["type"].tolist() != plain["eventType"].tolist()
    assert typed["classConfidence"].between(1 / 7, 1).all()
    with pytest.raises(IctalError, match=r"finds no seizures\. Give it to --types"):
        ictal.detect(path, tmp_path, model="seizure-types", project=root)
    with pytest.raises(IctalError, match="gives no types"):
        ictal.detect(path, tmp_path, types="band-power", project=root)


def test_a_recording_with_no_event_keeps_the_classifiers_columns(root, tmp_path):
    path = sorted((root / "data/away").rglob("*.edf"))[0]
    detection = ictal.load_detector(project=root).detect(path)
    none = ictal.load_classifier(project=root).classify(path, detection.events[:0])
    replace(detection, events=none, scores=detection.scores.assign(event=False)).write_events(
        tmp_path / "a.tsv"
    )
    row = pd.read_csv(tmp_path / "a.tsv", sep="\t", keep_default_na=False).iloc[0]
    assert (row["eventType"], row["seizureClass"], row["classConfidence"]) == ("bckg", "n/a", "n/a")


def test_the_gate_watches_each_task_on_its_own_rules(root):
    verdict = ictal.gate(project=root)
    assert verdict.status == 0
    rows = re.findall(r"\| (seizure-types|band-power) +\| (\w+)", verdict.markdown)
    assert [metric for name, metric in rows if name == "seizure-types"] == ["weighted_f1"]
    assert ("band-power", "weighted_f1") not in rows


def test_types_in_an_ordinary_project(typed, tmp_path):
    onset = {"classes": {"focal": "focal", "general": "generalised", "ignore": "absence"}}
    search = {"trials": 2, "nested": True, "space": {"model.k": {"low": 1, "high": 9}}}
    capped = {"training": {"name": "supervised", "max_gb": 100 * 20 * 12 * 4e-9 + 1e-9}}
    experiments = {
        "near": TYPES | onset | capped | {"search": search},
        "leaky": TYPES | onset | {"leaky_split": {"by": "seizure"}},
        "net": TYPES | onset | {"model": "lstm", "window_s": 20, "optimizer": {"epochs": 1}},
    }
    root = new_project(tmp_path / "p", experiments, data=typed / "here")
    project = run_stages(root)
    summary = project.summary_file.read_text()
    assert "## Cross-validation of seizure-type, leaky" in summary
    assert "near: The largest fold trained on 100 of its" in summary
    assert re.search(r"net: Seizures too short for a window: \d+\. They are scored", summary)
    assert "Seizures left out, having no class or no signal: 3 sz_gen_nm." in summary
    assert {results_of(project.run(name))["cv"]["data"]["seizures"] for name in experiments} == {25}
    assert not results_of(project.run("near"))["optimistic"]
    versions = ictal.versions(task="seizure-type", project=root)
    assert sorted(version["experiment"] for version in versions) == ["near", "net"]
    with pytest.raises(IctalError, match="has a leaky split"):
        ictal.promote("leaky", task="seizure-type", project=root)
    with pytest.raises(IctalError, match="Add an experiment with `task: detection`"):
        ictal.load_detector(project=root)

    set_params(root, {"experiments": {"near": TYPES}, "split.folds": 4})
    summary = run_stages(root, "split").summary_file.read_text()
    assert "The class tonic has 3 patients, in 3 of 4 folds. Its seizures still count" in summary
    reason = ictal.versions(task="seizure-type", project=root)[-1]["decisions"][-1]["reason"]
    assert "looks for other seizure types" in reason
    set_params(root, {"experiments.other": TYPES | onset})
    with pytest.raises(IctalError, match="differ in `classes`"):
        run_stages(root, "featurize")
    set_params(root, {"experiments": {"odd": TYPES | {"classes": {"a": "atsz", "b": "focal"}}}})
    with pytest.raises(IctalError, match=r"odd\.classes: seizures of two classes are needed"):
        run_stages(root, "featurize")
