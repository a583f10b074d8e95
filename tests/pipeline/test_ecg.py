"""The study `eeg-to-ecg` made small, on a corpus in which one patient has no ECG."""

import re

import edfio
import numpy as np
import pandas as pd
import pytest
from helpers import (
    TAUGHT,
    call_ictal,
    copy_project,
    here_and_away,
    new_project,
    once,
    read_json,
    results_of,
    run_stages,
    set_params,
    write,
)
from sklearn import metrics

import ictal
from ictal.pipeline import stages
from ictal.pipeline.project import Project

pytestmark = pytest.mark.slow


def keep(source, target, wanted):
    edf = edfio.read_edf(source, lazy_load_data=False)
    edf.drop_signals([label for label in edf.labels if not wanted(label)])
    edf.write(target)
    return target


@once
def corpora(home):
    here_and_away(home, 9, 1, recording_s=300)
    first, second = sorted(home.glob("here/**/*.edf"))[:2]
    keep(first, first, lambda label: label != "ECG")
    (apart := second.parents[1] / "ecg").mkdir()
    keep(second, apart / second.name.replace("_eeg", "_ecg"), lambda label: label == "ECG")
    keep(second, second, lambda label: label != "ECG")
    return home


@once
def study(home):
    data = corpora()
    root = ictal.init(home / "p", data=data / "here", test=data / "away", study="eeg-to-ecg")
    small = {"resnet": {"model": TAUGHT["model"]}}
    changes = {"axes.backbone": small, "base.features": TAUGHT["features"]}
    changes |= {"base.training.features": None}
    changes |= {
        "axes.teaching.ecg-alone.optimizer.epochs": 2,
        "axes.split.leaky.leaky_split.folds": 2,
    }
    table = {"title": "Weighted", "rows": "backbone", "fixed": {"teaching": "squared"}}
    changes["tables.weighted"] = table | {"metric": "second_accuracy", "prevalence": 0.356}
    set_params(root, {f"study.{k}": v for k, v in changes.items()} | {"compute": {"jobs": 1}})
    set_params(root, {"gate.rules": {"auroc": {"tolerance": 0.02}}})
    stages.study(run_stages(root, last="split"))
    return run_stages(root, first="promote").root


@pytest.fixture
def data():
    return corpora()


@pytest.fixture
def project(tmp_path):
    return Project(copy_project(study(), tmp_path / "p"))


def test_the_recording_with_no_ecg_is_counted_and_no_cell_scores_it(project):
    assert len(project.cells()) == 8
    for cell in project.cells().values():
        assert results_of(cell)["cv"]["data"]["set_aside"] == {"recordings": 1, "seizures": 2}
        assert len(results_of(cell)["cv"]["patients"]) == 8
    assert (
        "Excluded for lack of an ECG: 1 recording with 2 seizures" in project.study_file.read_text()
    )


def test_accuracy_is_weighted_to_the_papers_prevalence_as_scikit_learn_weights_it(project):
    found = []
    for _, fold in pd.read_parquet(project.cell("resnet_squared").out_of_fold).groupby("fold"):
        fold = fold[fold["label"] >= 0]
        weights = np.where(fold["label"], 0.356, 0.644) / fold.groupby("label")["label"].transform(
            len
        )
        found.append(metrics.accuracy_score(fold["label"], fold["event"], sample_weight=weights))
    section = project.study_file.read_text().split("## Weighted")[1].split("##")[0]
    assert f"| {np.mean(found):.3f} ± {np.std(found, ddof=1):.3f}" in section
    assert "background then gives 0.644" in section


@pytest.mark.parametrize("name", ["resnet_squared", "resnet_squared_leaky"])
def test_the_papers_figures_match_scikit_learns(project, name):
    table, cv = (
        pd.read_parquet(project.cell(name).out_of_fold),
        results_of(project.cell(name))["cv"],
    )
    pair = table["label"], table["event"]
    expected = {
        "second_accuracy": metrics.accuracy_score(*pair),
        "second_macro_recall": metrics.recall_score(*pair, average="macro"),
        "second_macro_precision": metrics.precision_score(*pair, average="macro", zero_division=0),
        "second_macro_f1": metrics.f1_score(*pair, average="macro"),
        "auroc": metrics.roc_auc_score(table["label"], table["score"]),
    }
    assert {key: cv["metrics"][key] for key in expected} == pytest.approx(expected, abs=1e-6)
    by_fold = [metrics.roc_auc_score(t["label"], t["score"]) for _, t in table.groupby("fold")]
    assert cv["metrics"]["auroc_fold_mean"] == pytest.approx(np.mean(by_fold), abs=1e-6)
    assert len(table) == 8 * 300
    assert set(table.groupby("patient")["fold"].nunique()) == {2 if "leaky" in name else 1}
    assert ("leaky" in cv["split"]) == ("leaky" in name)


def test_a_review_joins_a_runs_two_files(project, data, tmp_path):
    (path,) = data.glob("here/*/**/ecg/*.edf")
    page = ictal.review(path, tmp_path, model="eeg-to-ecg", project=project.root).read_text()
    assert {"Fp1-F7", "ECG"} < set(re.findall(r'"name":"([\w-]+)","place"', page))


def test_the_report_has_both_tables_the_controls_and_the_pictures(project):
    report = project.study_file.read_text()
    assert re.search(r"backbone +\| Accuracy +\| Macro recall +\|.*\| AUROC", report)
    assert re.search(r"\| resnet +\|.*\| 0.83[45] +\| 0.86[34] +\| 0.881", report)
    assert "squared minus ecg-alone" in report
    assert "heart-rate, resnet" in report
    pictures = [project.root / "reports" / one for one in re.findall(r"\]\((.+png)\)", report)]
    assert {"confusion", "embeddings"} <= {picture.stem for picture in pictures}
    assert all(picture.is_file() for picture in pictures)
    page = ictal.write_report(project=project.root).read_text()
    assert page.count('<img src="data:image/png;base64,iVBOR') == len(pictures)
    assert "eeg-to-ecg is a study, represented by its best cell on these folds, resnet_" in page
    assert re.search(r"Leaky split: in \d+ cells? of the study", page)


def test_a_cell_that_reads_eeg_neither_wins_nor_is_registered(data, tmp_path, capsys):
    trees = {"task": "ecg-detection", "features": "band-power", "model": "xgboost"}
    search = {"trials": 2, "space": {"training.inter_margin": {"low": 0.5, "high": 2}}}
    both = {"eeg": trees | {"montage": "any"}, "taught": TAUGHT | {"search": search}}
    found = run_stages(new_project(tmp_path / "p", both, data=data / "here"))
    assert "eeg reads more than an ECG lead, so it is not registered" in capsys.readouterr().err
    assert [v["experiment"] for v in ictal.versions(task="ecg-detection", project=found.root)] == [
        "taught"
    ]
    trials = read_json(found.run("taught").training_file)["tuning"]["trials"]
    assert len({trial["objective"] for trial in trials}) == 2
    with pytest.raises(ictal.IctalError, match="reads more than an ECG"):
        ictal.promote("eeg", task="ecg-detection", project=found.root)


def test_the_champion_needs_an_ecg_and_nothing_else(project, data, tmp_path):
    assert "eeg-alone" not in results_of(project.run("eeg-to-ecg"))["cell"]["name"]
    (source,) = data.glob("away/**/*.edf")
    options = ("--model", "ecg-detection@champion", "--out", tmp_path, "--scores")
    only = keep(source, tmp_path / "heart.edf", lambda label: label == "ECG")
    call_ictal(project.root, "detect", only, *options)
    found = pd.read_csv(tmp_path / "heart_scores.tsv", sep="\t")["score"].tolist()
    evaluated = pd.read_parquet(project.evaluation / "eeg-to-ecg/test.parquet")["score"].tolist()
    assert found == pytest.approx(evaluated, abs=1e-6, nan_ok=True)
    assert np.isnan(found).mean() < 0.2
    none = keep(source, tmp_path / "head.edf", lambda label: label != "ECG")
    assert "has no ECG lead" in call_ictal(project.root, "detect", none, *options, status=2).stderr
    with pytest.raises(ictal.IctalError, match="Try --model ecg-detection@champion"):
        ictal.load_detector(project=project.root)


def test_a_corpus_of_ecg_alone_gets_the_heart_rate_detector_and_no_study(data, tmp_path):
    rows = ["file,start,stop"]
    for source in sorted(data.glob("here/**/*_eeg.edf"))[2:]:
        (folder := tmp_path / "ecg" / source.name.split("_")[0]).mkdir(parents=True)
        keep(source, folder / "night.edf", lambda label: label == "ECG")
        events = pd.read_csv(str(source).replace("_eeg.edf", "_events.tsv"), sep="\t")
        rows += [
            f"{folder.name}/night.edf,{e.onset},{e.onset + e.duration}" for e in events.itertuples()
        ]
    write(tmp_path / "ecg/seizures.csv", "\n".join(rows))
    with pytest.raises(ictal.IctalError, match="7 recordings with ECG, none with EEG"):
        ictal.init(tmp_path / "study", data=tmp_path / "ecg", study="eeg-to-ecg")
    root = ictal.init(tmp_path / "p", data=tmp_path / "ecg")
    set_params(root, {"compute": {"jobs": 1}})
    results = results_of(run_stages(root, last="evaluate").run("heart-rate"))
    assert results["cv"]["metrics"]["auroc"] > 0.6
    scores = ictal.load_detector("heart-rate", project=root).detect(folder / "night.edf").scores
    table = pd.read_parquet(root / "build/models/heart-rate/out_of_fold.parquet")
    own = table[table["recording"] == f"ecg/{folder.name}/night.edf"]
    np.testing.assert_array_equal(scores["score"], own["score"])
    assert scores["score"].isna().sum() == 30
