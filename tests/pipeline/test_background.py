"""A project with seizure-free corpora, from `init` to the card, the gate and the page."""

import pandas as pd
import pytest
from browser import opened
from helpers import (
    NETWORK,
    TREES,
    call_ictal,
    copy_project,
    eeg_like,
    new_project,
    once,
    run_stages,
    seizure_free_corpora,
    set_params,
    tiny_corpus,
    write_edf,
)
from sklearn.metrics import roc_auc_score

import ictal
from ictal.experiments.registry.gate import Baseline, Gate, judge
from ictal.pipeline.params import Params
from ictal.pipeline.project import Project
from ictal.report.base import CURVES
from ictal.report.summary import gate_markdown, renderer_for

pytestmark = pytest.mark.slow


@once
def trained(home):
    """Trees on copies, and a network that cannot read the two channels of the corpus `band`."""
    for person in range(2):
        write_edf(home / f"band/b{person}/a.edf", eeg_like(2, 6000, person), labels=["AF7", "AF8"])
    background = [*seizure_free_corpora().iterdir(), home / "band"]
    trees = TREES | {"copies": {"count": 2, "seizures": 0.3}, "sampler": "per-corpus"}
    experiments = {"trees": trees, "net": NETWORK}
    root = new_project(home / "p", experiments, data=tiny_corpus(), background=background)
    return run_stages(root, last="page").root


def test_init_gives_the_role_and_refuses_a_corpus_with_seizures(corpus, tmp_path):
    ward = seizure_free_corpora() / "ward"
    call_ictal(tmp_path, "init", "p", "--data", corpus, "--background", ward)
    assert Project(tmp_path / "p").params.corpora["ward"].role == "background"
    with pytest.raises(ictal.IctalError, match=r"has labelled seizures in \d+ recordings"):
        ictal.init(tmp_path / "q", data=ward, background=corpus)
    with pytest.raises(ictal.IctalError, match="needs a corpus to train on"):
        ictal.init(tmp_path / "q", background=ward)
    assert not (tmp_path / "q").exists()


def test_validation_stops_at_a_seizure_in_the_background(corpus, tmp_path):
    root = new_project(tmp_path / "p", {"m": TREES}, data=[corpus, seizure_free_corpora() / "ward"])
    set_params(root, {"corpora.tiny.role": "background"})
    with pytest.raises(ictal.IctalError, match=r"Set corpora\.tiny\.role to train"):
        run_stages(root, last="validate")


@pytest.mark.parametrize(
    "change",
    [
        {"experiments.net.sampler": {"name": "balanced", "weights": {"wart": 2}}},
        {"split.by": "corpus", "split.laboratories": {"here": ["wart", "lab"]}},
    ],
)
def test_a_misspelt_corpus_is_named(tmp_path, change):
    root = copy_project(trained(), tmp_path / "p", change)
    with pytest.raises(ictal.IctalError, match=r"unknown corpus 'wart'\. Did you mean 'ward'"):
        Params.load(root / "params.yaml")


def test_background_is_scored_out_of_fold_and_kept_out_of_the_auroc():
    run = Project(trained()).run("trees")
    seconds, cv = pd.read_parquet(run.out_of_fold), run.results.cv
    own = seconds[seconds["patient"].str.startswith("tiny/")]
    assert cv.metrics["auroc"] == pytest.approx(roc_auc_score(own["label"], own["score"].fillna(0)))
    assert (len(seconds) - len(own), len(cv.patients)) == (7 * 120 + 2 * 60, 9)
    people = {name: one.people for name, one in cv.by_corpus.items()}
    assert people == {"tiny (simulated)": 9, "band": 2, "lab (simulated)": 4, "ward (simulated)": 3}
    assert run.results.threshold.reason.endswith("with at most 12 false alarms a day")
    assert cv.metrics["bundle_background_false_alarms"] == 0


def test_background_that_a_model_cannot_read_is_reported_as_unscored():
    project = Project(trained())
    cv = project.run("net").results.cv
    assert (cv.by_corpus["band"].duration_s, cv.by_corpus["band"].unscored_s) == (0, 120)
    assert "Unscored for lack of channels: 2 recordings of band." in cv.remarks
    warned = [
        "by their amplifiers" in str(project.run(n).results.cv.remarks) for n in ("net", "trees")
    ]
    assert warned == [True, False]
    assert "band" not in ictal.load_detector("net", project=project.root).trained_on
    assert "| unscored" in project.summary_file.read_text()


def test_the_card_the_ledger_and_the_gate_give_the_bundles_own_threshold():
    project = Project(trained())
    registry = project.registry("detection")
    results = {"trees": project.run("trees").results}
    cv, version = results["trees"].cv, registry.history.find("trees")
    threshold = ictal.load_detector("trees", project=project.root).threshold
    said = f"At the bundle's threshold of {threshold:.3f}: {cv.metrics['bundle_hits']} of "
    gate = gate_markdown(
        "main", results, judge(results, Baseline("main", results), project.params.gate, [])
    )
    card = registry.card(version).read_text()
    assert all(
        said in text for text in (card, registry.history.latest_decision(version).reason, gate)
    )
    assert "Simulated sleep, artefacts, seizures were added" in card
    rows = [[cell.strip() for cell in line.split("|")[2:4]] for line in gate.splitlines()]
    assert ["second_sensitivity", "the folds' thresholds"] in rows
    assert ["bundle_background_fp_per_day", "the bundle's threshold"] in rows


def test_a_rule_can_watch_the_bundles_threshold():
    results = {"trees": Project(trained()).run("trees").results}
    gate = Gate(rules={"bundle_second_sensitivity": {"tolerance": 0, "floor": 1}})
    (cause,) = judge(results, Baseline("main", results), gate, []).causes
    assert cause.endswith("below the floor of 1, at the bundle's threshold.")


def test_the_curves_mark_the_bundles_threshold():
    project = Project(trained())
    cv = project.run("trees").results.cv
    specificity, sensitivity = (
        cv.metrics[f"bundle_second_{k}"] for k in ("specificity", "sensitivity")
    )
    mark = renderer_for(cv).mark(cv, CURVES["roc"])
    assert mark == pytest.approx((1 - specificity, sensitivity), abs=1e-6)
    with opened(project.page_file) as page:
        assert page.get_by_text("A dot marks the bundle's threshold").count() == 4
        assert page.get_by_text("False alarms in background corpora (SzCORE)").count() == 1
