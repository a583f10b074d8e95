"""The typed results, and the other stored documents, against every file that a release wrote."""

import json
from pathlib import Path

import pytest

from ictal import IctalError
from ictal.core.files import to_json
from ictal.dataset.splits import Split
from ictal.dataset.validation import ValidationReport
from ictal.experiments.registry.ledger import Ledger, version_id
from ictal.experiments.runs import SearchResult, TrainingSummary
from ictal.scoring.results import RunResults

STORED = Path(__file__).parents[1] / "stored"
PATTERNS = {
    RunResults: ("results.json", "results/*.json"),
    TrainingSummary: ("training.json",),
    SearchResult: ("tuning.json", "tuning/*.json"),
    ValidationReport: ("validation.json",),
    Ledger: ("ledger.json",),
}


@pytest.mark.parametrize("kind", PATTERNS)
def test_each_stored_file_is_written_back_byte_for_byte(kind):
    files = [file for pattern in PATTERNS[kind] for file in STORED.rglob(pattern)]
    assert files
    for file in files:
        text = file.read_text(encoding="utf-8")
        assert to_json(kind.parse(json.loads(text), file).dump()) == text, file


def test_a_split_is_written_back_byte_for_byte(tmp_path):
    file = STORED / "release-0.1/project/build/split.json"
    Split.load(file).save(tmp_path / "split.json")
    assert (tmp_path / "split.json").read_bytes() == file.read_bytes()


def test_a_ledger_knows_its_versions_by_the_same_ids():
    registry = STORED / "release-0.1/project/registry"
    ids = {
        registry / task / f"v{version.number}/results.json": version.id
        for task, history in Ledger.load(registry / "ledger.json").tasks.items()
        for version in history.versions
    }
    assert len(ids) == 4
    assert {file: version_id(RunResults.load(file)) for file in ids} == ids


def test_a_key_from_a_later_release_is_kept_and_a_missing_one_is_named():
    saved = json.loads((STORED / "format-1/reports/results/net.json").read_text())
    saved["cv"]["later"] = [1, 2.0]
    assert RunResults.parse(saved, "net.json").dump() == saved
    del saved["cv"]["patients"]
    with pytest.raises(IctalError, match=r"net\.json is damaged.*patients: this key is required"):
        RunResults.parse(saved, "net.json")
