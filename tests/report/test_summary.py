"""The summary, the model card and the gate's report, on results that the release stored."""

import json
import re
from pathlib import Path

import pytest

from ictal.experiments.registry.gate import Baseline, Gate, judge
from ictal.experiments.runs import Run
from ictal.report import plots, summary
from ictal.scoring.results import RunResults

RELEASE = Path(__file__).parents[1] / "stored/release-0.1"
REPORTS = RELEASE / "project/reports"


@pytest.fixture
def results():
    return {file.stem: RunResults.load(file) for file in sorted(REPORTS.glob("results/*.json"))}


def numbers_in_tables(markdown):
    rows = (line for line in markdown.splitlines() if line.startswith("|"))
    return sorted(found for row in rows if (found := re.findall(r"[-+]?\d+(?:\.\d+)?", row)))


def test_the_metrics_and_the_summarys_numbers_are_those_of_the_release(results):
    assert summary.metrics(results) == json.loads((REPORTS / "metrics.json").read_text())
    released = numbers_in_tables((REPORTS / "summary.md").read_text())
    assert len(released) > 50
    assert numbers_in_tables(summary.summary(results)) == released


def test_the_details_of_a_single_task_start_at_a_fixed_heading(results):
    assert "\n## Cross-validation in detail\n" in summary.summary({"net": results["net"]})


@pytest.mark.parametrize(
    ("version", "purpose", "has_threshold"),
    [("detection/v1", "It detects seizures.", True), ("seizure-type/v1", "It classifies", False)],
)
def test_a_card_says_what_its_model_does(version, purpose, has_threshold):
    folder = RELEASE / "project/registry" / version
    run = Run(folder, folder / "results.json")
    card = summary.model_card("A title", run.results, run.experiment)
    assert purpose in card
    assert "It was trained on simulated data." in card
    assert ("The threshold is" in card) == has_threshold
    assert numbers_in_tables(card) == numbers_in_tables(folder.with_suffix(".md").read_text())


def test_only_a_detector_has_curves_and_only_a_classifier_logs_its_confusion(results, tmp_path):
    plots.write_rows(results, tmp_path / "rows")
    roc = json.loads((tmp_path / "rows/roc.json").read_text())
    assert {row["experiment"].partition(":")[0] for row in roc} == {"net", "tiny", "trees"}
    plots.draw(results["types"], tmp_path / "types")
    assert [file.name for file in (tmp_path / "types").iterdir()] == ["confusion_cv.png"]
    plots.draw(results["trees"], tmp_path / "trees")
    drawn = {file.stem for file in (tmp_path / "trees").iterdir()}
    assert "roc" in drawn
    assert "confusion_cv" not in drawn


def test_the_gates_report_has_its_status_its_causes_and_a_row_for_each_rule(results):
    new, gate = {"trees": results["trees"]}, Gate(rules={"auroc": {"tolerance": 0.01}})
    auroc = f"{results['trees'].cv.metrics['auroc']:.3f}"
    passed = summary.gate_markdown("main", new, judge(new, Baseline("main", new), gate, []))
    assert passed.startswith("## ictal gate against main: pass\n")
    assert re.search(
        rf"\| trees +\| auroc +\| +\| {auroc} +\| {auroc} +\| \+0\.000.*\| pass", passed
    )
    stale = judge(new, Baseline("main", new), gate, ["The results are stale."])
    refused = summary.gate_markdown("main", new, stale)
    assert refused.startswith("## ictal gate against main: cannot compare\n\n- The results are")
