"""What a release stored must open in every later one. Never rewrite the files in `stored/`.

`format-1` is part of a project on five simulated patients, written by commit 5d3271a.
"""

import json
from pathlib import Path

import numpy as np
import pytest
from helpers import noise

import ictal
from ictal.core.digest import digest
from ictal.dataset.catalog import Catalog
from ictal.dataset.records import data_digest
from ictal.dataset.splits import Split, split_patients
from ictal.detector.bundle import bundle_digest, load_bundle
from ictal.experiments.registry.gate import Baseline, judge
from ictal.experiments.settings import Experiment
from ictal.pipeline.project import Project
from ictal.report.summary import gate_markdown
from ictal.signals.montages import TEN_TWENTY

OLD = Project(Path(__file__).parent / "stored/format-1")
NAMES = ("trees", "net")


@pytest.mark.parametrize("name", NAMES)
def test_a_bundle_scores_as_it_did(name, scoring_noise):
    detector = ictal.Detector.load(OLD.run(name).bundle)
    found = detector.detect(noise(19, 600), sfreq=100, ch_names=TEN_TWENTY).scores["score"]
    expected = json.loads((OLD.root / "scores.json").read_text())[name]
    np.testing.assert_allclose(found, expected, atol=1e-4)


@pytest.mark.parametrize("name", NAMES)
def test_the_ledger_still_knows_the_same_settings_and_bundle(name):
    version, run = OLD.registry("detection").history.find(name), OLD.run(name)
    assert digest(OLD.experiment(name).stored()) == version.settings_digest
    assert bundle_digest(run.bundle) == version.bundle
    assert Experiment.parse(run.results.settings, name).stored() == run.results.settings
    saved = json.loads((run.bundle / "detector.json").read_text())
    assert load_bundle(run.bundle)[0].stored().items() < saved.items()


def test_the_catalog_gives_the_same_data_and_split():
    records = Catalog.load(OLD.dataset).records()
    assert data_digest(records) == OLD.run("net").results.cv.data.digest
    assert split_patients(records, OLD.params.split) == Split.load(OLD.split_file)


def test_the_gate_reads_the_results():
    results = {name: OLD.run(name).results for name in NAMES}
    verdict = judge(results, Baseline("main", results), OLD.params.gate, [])
    stored = json.loads(OLD.run("trees").results_file.read_text())["cv"]["metrics"]["auroc"]
    assert f"{stored:.3f}" in gate_markdown("main", results, verdict)
    assert (verdict.status, verdict.causes) == (0, [])
