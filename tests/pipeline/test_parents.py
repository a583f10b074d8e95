"""Fine-tuning in the pipeline, and registering bundles that were made outside it."""

import re
import shutil

import pytest
from helpers import (
    ALONE,
    NETWORK,
    ROOT,
    TREES,
    call_ictal,
    copy_project,
    logged,
    new_project,
    once,
    read_json,
    run_stages,
    seizure_free_corpora,
    set_params,
    tiny_corpus,
    version_folder,
)
from safetensors.numpy import load_file

import ictal
from ictal.api import template
from ictal.corpora.simulator.corpus import Simulation, simulate
from ictal.detector.bundle import PRETRAINED_BUNDLE, bundle_digest
from ictal.experiments.crossval import FoldTrainer
from ictal.experiments.parents import starting_from
from ictal.experiments.saved import SavedBundle
from ictal.experiments.settings import Experiment
from ictal.pipeline import stages
from ictal.pipeline.parents import with_parent
from ictal.pipeline.project import Project

pytestmark = pytest.mark.slow
TUNED = NETWORK | {"parent": {"model": "parent", "freeze": "lstm", "different_patients": True}}


@once
def first_project(home):
    return run_stages(new_project(home / "p", {"net": NETWORK}, data=tiny_corpus())).root


@once
def tuned_project(home):
    """Other simulated patients, with the first project's network as the parent."""
    own = {"recordings_per_patient": 1, "recording_s": 120, "seizures_per_patient": 1}
    simulate(home / "ours", Simulation(patients=6, seed=31, **own), ALONE)
    root = new_project(home / "p", {"tuned": TUNED}, data=home / "ours")
    shutil.copytree(Project(first_project()).run("net").bundle, root / "parent")
    return run_stages(root, last="page").root


def test_fine_tuning_keeps_the_scaler_and_the_frozen_parts_and_records_its_parent():
    project = Project(root := tuned_project())
    run, digest = project.run("tuned"), bundle_digest(root / "parent")
    old, new = (load_file(own / "weights.safetensors") for own in (root / "parent", run.bundle))
    same = {name for name in old if (old[name] == new[name]).all()}
    assert same == {name for name in old if name.startswith(("mean", "deviation", "body.lstm."))}
    assert same < set(old)
    data = run.saved_bundle.data
    assert [(step.method, step.parent) for step in data.lineage] == [("fine-tuned", digest)]
    assert set(data.recordings) > set(SavedBundle.at(root / "parent", None).data.recordings)
    (shown,) = logged(root, f"tags.parent_bundle = '{digest}' and tags.kind = 'experiment'")
    assert shown.data.tags["bundle"] == run.results.bundle
    assert ictal.versions(project=root)[0]["champion"]


def test_the_report_compares_four_models_on_the_same_patients():
    root = tuned_project()
    results = Project(root).run("tuned").results
    assert {key: one.patients.keys() for key, one in results.baselines.items()} == dict.fromkeys(
        ("parent", "calibrated", "scratch"), results.cv.patients.keys()
    )
    alone = ictal.evaluate(root / "data/ours", model=root / "parent")["results"]["metrics"]
    for key in ("auroc", "hits", "false_alarms"):
        assert results.baselines["parent"].metrics[key] == alone[key]
    assert results.baselines["scratch"].metrics["auroc"] != results.cv.metrics["auroc"]
    for file in ("summary.md", "index.html"):
        text = (root / "reports" / file).read_text()
        assert re.search("as it is.*calibrated.*from nothing.*Fine-tuned", text, re.DOTALL)


def test_another_parent_changes_the_cache_key_and_what_dvc_watches(tmp_path):
    root = copy_project(tuned_project(), tmp_path / "p")

    def state():
        stages.list_files(project := Project(root), "ours")
        key = FoldTrainer([], root, project.cache, ALONE).key(with_parent(project, "tuned"))
        return key, (project.parents / "ours.json").read_text()

    before = state()
    shutil.rmtree(root / "parent")
    shutil.copytree(Project(root).run("tuned").bundle, root / "parent")
    assert not set(before) & set(state())


def test_a_parent_that_saw_the_patients_is_marked_and_never_registered(tmp_path):
    block = NETWORK | {"parent": {"model": "detection@v1", "different_patients": True}}
    project = run_stages(copy_project(first_project(), tmp_path, {"experiments.tuned": block}))
    results = project.run("tuned").results
    assert results.cv.leaky
    assert [one.leaky for one in results.baselines.values()] == [True, True, False]
    assert "Leaky: the parent detection@\u200bv1 was trained on" in project.summary_file.read_text()
    assert [one["experiment"] for one in ictal.versions(project=tmp_path)] == ["net"]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"montage": "tcp"}, r'in montage.*\n  montage: \{"name": "double-banana"'),
        ({"features": {"name": "log-spectra", "f_max": 20}}, "its parent parent in features"),
        ({"parent": {"model": "parent", "freeze": ["lsmt"]}}, "Did you mean 'lstm'"),
        ({"parent": {"model": "parent", "digest": "abc"}}, "digest is abc"),
        ({"parent": "nowhere"}, "is not a bundle"),
        ({"parent": "detection@v9"}, r"tuned.parent: There is no version 'v9'"),
        ({"parent": "build/models/tuned"}, "which `dvc repro` rewrites"),
        (TREES, "only a network can be fine-tuned"),
        ({"search": {"space": {"model.hidden": {"choices": [4]}}}}, "as the parent has it"),
    ],
)
def test_a_parent_that_does_not_fit_stops_the_pipeline_before_training(change, message, tmp_path):
    block = {key: TUNED[key] for key in ("parent", "montage", "features", "window_s", "model")}
    root = copy_project(
        tuned_project(), tmp_path, {"experiments": {"m": TREES, "tuned": block | change}}
    )
    with pytest.raises(ictal.IctalError, match=message):
        stages.featurize(Project(root), "m")


def test_a_calibrated_champion_is_registered_with_its_parents_cross_validation(tmp_path):
    root = copy_project(first_project(), tmp_path / "p")
    lab, out = seizure_free_corpora() / "lab", tmp_path / "quiet"
    made = ictal.calibrate(lab, out, false_alarms_per_day=1500, project=root)
    call_ictal(root, "registry", "promote", out)
    assert ictal.load_detector(project=root).threshold == made["after"]["threshold"]
    old, new = (read_json(version_folder(root, n) / "results.json") for n in (1, 2))
    assert new["cv"]["metrics"]["auroc"] == old["cv"]["metrics"]["auroc"]
    assert (new["bundle"], new["cv"].get("leaky")) == (made["bundle"], None)
    assert new["cv"]["threshold"] == pytest.approx(made["after"]["threshold"])
    assert ictal.register(out, project=root) == "detection@v2"


def test_a_bundle_for_one_patient_becomes_the_champion_only_by_hand(tmp_path, monkeypatch):
    monkeypatch.setattr("ictal.training.adaptation._PIECES", 1)
    root = copy_project(tuned_project(), tmp_path / "p")
    patient = min(tiny_corpus().glob("sub-*"))
    ictal.adapt(patient, root / "theirs", model=root / "parent")
    frozen = NETWORK | {"parent": {"model": "theirs", "freeze": "all"}}
    set_params(root, {"experiments": {"own": frozen}})
    assert run_stages(root, first="featurize").run("own").why_not_eligible == "is for one patient"
    assert call_ictal(root, "registry", "add", "theirs").stdout == "detection@v2\n"
    assert [one["champion"] for one in ictal.versions(project=root)] == [True, False]
    ictal.promote(2, project=root)
    set_params(root, {"experiments": {"trees": TREES}})
    run_stages(root, first="featurize")
    assert (
        "only a person can replace v2" in ictal.versions(project=root)[2]["decisions"][0]["reason"]
    )


def test_the_default_fine_tuning_fits_pretrained_and_is_for_real_eeg_only(tmp_path):
    corpus = shutil.copytree(tiny_corpus(), tmp_path / "real")
    (corpus / "dataset_description.json").write_text("{}")  # It then passes for real EEG.
    project = Project(ictal.init(tmp_path / "p", data=corpus))
    tuned = with_parent(project, "fine-tuned")
    assert tuned.parent.digest == bundle_digest(PRETRAINED_BUNDLE)
    assert tuned.model_copy(update={"parent": None}).dump() == project.experiment("roaming").dump()
    assert "fine-tuned" not in template.default_params()["experiments"]


def test_a_released_bundle_with_no_list_of_its_data_is_known_by_its_corpora(tmp_path):
    parent = SavedBundle.at(ROOT / "tests/stored/format-1/build/models/net/bundle", None)
    block = parent.experiment.stored() | {"parent": "old"}
    tuned = starting_from(Experiment.parse(block, "e"), parent, Project(tmp_path).cache, "e")
    assert tuned.parent.digest == parent.digest
    assert parent.data.unlisted == [parent.manifest.trained_on.partition(" (")[0]]
