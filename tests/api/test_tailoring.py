"""`ictal calibrate` and `ictal adapt`, on simulated EEG."""

import datetime
import json
import shutil

import numpy as np
import pytest
from helpers import (
    ALONE,
    ROOT,
    call_ictal,
    once,
    read,
    read_json,
    seizure_free_corpora,
    tiny_corpus,
    write,
)

import ictal
from ictal.core.digest import folder_digest
from ictal.corpora.simulator.corpus import Simulation, simulate
from ictal.detector.bundle import PRETRAINED_BUNDLE, bundle_digest
from ictal.signals.formats import open_recording

RELEASED = ROOT / "tests/stored/release-0.1"
MODELS = RELEASED / "project/build/models"


@pytest.fixture(autouse=True)
def _quickly(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("joblib.cpu_count", lambda: 1)
    monkeypatch.setattr("ictal.training.adaptation._PIECES", 24)


@once
def ward(home):
    """A plain folder with anna's three recordings and bob's one, and their table at the top."""
    own = {"patients": 2, "recordings_per_patient": 3, "recording_s": 240, "seed": 4}
    simulate(home / "made", Simulation(seizures_per_patient=3, **own), ALONE)
    rows = ["file,start,stop"]
    for at, entry in enumerate(read(home / "made").entries[:4]):
        name = f"{'anna' if at < 3 else 'bob'}/night{at + 8}.edf"
        write(home / "ward" / name, (home / "made" / entry.path).read_bytes())
        rows += [f"{name},{e.onset_s},{e.onset_s + e.duration_s}" for e in entry.events]
    return write(home / "ward/seizures.csv", "\n".join(rows)).parent


def scores(model, file):
    return ictal.load_detector(model).detect(file).scores["score"].to_numpy()


@pytest.mark.parametrize("parent", [PRETRAINED_BUNDLE, MODELS / "trees/bundle"])
def test_a_calibrated_bundle_differs_only_in_its_threshold_and_reports_what_evaluate_does(
    parent, tmp_path
):
    before, out = folder_digest(parent), tmp_path / "new"
    found = ictal.calibrate(ward(), out, model=parent, false_alarms_per_day=2000)
    assert folder_digest(parent) == before
    assert ictal.load_detector(out).threshold == found["after"]["threshold"]
    assert found["after"]["fp_per_day_interval"][1] <= 2000
    file = ward() / "bob/night11.edf"
    np.testing.assert_array_equal(scores(out, file), scores(parent, file))
    again = ictal.evaluate(ward(), model=out)
    for key in ("hits", "misses", "false_alarms"):
        assert again["results"]["metrics"][key] == found["after"][key]
    assert "was calibrated on 4 of these 4 recordings" in " ".join(again["warnings"])
    (step,) = read_json(out / "training_data.json")["lineage"]
    assert (step["parent"], len(step["recordings"])) == (bundle_digest(parent), 4)


def test_too_few_unlabelled_hours_still_give_a_bundle_with_a_warning(tmp_path):
    options = ["--false-alarms-per-day", 12, "--out", "new", "--json"]
    done = call_ictal(tmp_path, "calibrate", seizure_free_corpora() / "lab", *options)
    found = json.loads(done.stdout)
    assert "7.4 hours would do" in done.stderr
    assert found["hours_needed"] == pytest.approx(7.38, abs=0.01)
    assert "Taken as seizure-free" in found["summary"]
    card = (tmp_path / "new/README.md").read_text()
    assert "simulated" in card
    assert "PhysioNet chbmit" in card


def test_a_folder_that_may_be_one_persons_is_not_named_in_the_bundle(tmp_path):
    shutil.copytree(ward() / "anna", tmp_path / "Anna_Smith")
    ictal.calibrate(tmp_path / "Anna_Smith", tmp_path / "new", false_alarms_per_day=np.int64(12))
    assert not any(b"Anna" in file.read_bytes() for file in (tmp_path / "new").iterdir())
    assert read_json(tmp_path / "new/training_data.json")["lineage"][0]["data"] == "3 recordings"


@pytest.mark.slow
def test_loose_clips_of_seizures_alone_prove_neither_one_patient_nor_a_better_detector(tmp_path):
    from edfio import read_edf

    for entry in [one for one in read(ward()).entries if one.events][:2]:
        edf, (start_s, length_s, *_) = read_edf(ward() / entry.path), entry.events[0]
        edf.slice_between_seconds(int(start_s) + 1, int(start_s + length_s))
        edf.starttime = datetime.time()
        file = write(tmp_path / "clips" / entry.path.split("/")[1], edf.to_bytes())
        write(file.with_suffix(".csv"), f"start,stop\n0,{edf.duration}")
    found = ictal.adapt(tmp_path / "clips", tmp_path / "new")
    assert not found["check"]["better"]
    for words in ("night8.edf", "taken to be of one patient", "could not be shown to be better"):
        assert words in " ".join(found["warnings"])
    again = ictal.calibrate(tmp_path / "clips", "keen", model="new", sensitivity=1)
    assert "adapted to one patient" in " ".join(again["warnings"])


def test_a_threshold_that_loses_seizures_says_so_and_points_at_the_cause(tmp_path):
    root = shutil.copytree(ward(), tmp_path / "ward")
    rows = (root / "seizures.csv").read_text().splitlines()
    write(root / "seizures.csv", "\n".join(rows[:2]))  # The others are now false alarms.
    keen = ictal.calibrate(root, tmp_path / "keen", sensitivity=1)
    assert keen["after"]["misses"] == 0
    write(root / "seizures.csv", rows[0])
    deaf = ictal.calibrate(root, tmp_path / "deaf", model=keen["out"], false_alarms_per_day=1)
    assert "cost in sensitivity is unknown" in deaf["warnings"][-1]
    assert "strongest false alarms are in night" in deaf["warnings"][-1]


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ([], "Give one aim"),
        (["--sensitivity", 1, "--false-alarms-per-day", 1], "Give one aim"),
        (["--sensitivity", 90], "such as 0.9"),
        (["--false-alarms-per-day", "nan"], "above 0"),
        (["--sensitivity", 0.9], "needs labelled seizures"),
        (["--sensitivity", 0.9, "--model", MODELS / "types"], "finds no seizures"),
        (["--sensitivity", 0.9, "--out", PRETRAINED_BUNDLE], "would change pretrained"),
        (["--sensitivity", 0.9, "--out", "."], "exists already"),
        (["--sensitivity", 0.9, "--out", "notes.txt/new"], "is a file"),
        (["--sensitivity", 0.9, "--out", "new.ictal"], "`ictal export`"),
    ],
)
def test_calibration_refuses(words, message, tmp_path):
    write(tmp_path / "notes.txt", "mine")
    words = ["calibrate", seizure_free_corpora() / "lab", "--out", "new", *words]
    assert message in call_ictal(tmp_path, *words, status=2).stderr
    assert [file.name for file in tmp_path.iterdir()] == ["notes.txt"]


@pytest.mark.slow
@pytest.mark.parametrize(
    "parent", ["pretrained", MODELS / "trees", MODELS / "net"], ids=["own", "trees", "net"]
)
def test_adapting_learns_the_patient_and_is_checked_on_later_seizures(parent, tmp_path):
    found = ictal.adapt(ward() / "anna", out := tmp_path / "new", model=parent)
    check = found["check"]
    assert (found["seizures"], check["earlier_seizures"]) == (3, 2)
    assert check["parent"]["hits"] + check["parent"]["misses"] == 1
    assert check["better"] != ("better than its parent" in " ".join(found["warnings"]))
    both = ictal.evaluate(ward() / "anna", model=out, against=parent)
    assert both["against"]["difference"]["auroc"]["value"] > 0
    assert both["trained_on"].endswith("adapted to one patient")
    assert not any(b"anna" in file.read_bytes() for file in out.iterdir())


@pytest.mark.slow
def test_one_seizure_alone_is_enough_and_other_peoples_eeg_stays_quiet(tmp_path, monkeypatch):
    from edfio import read_edf

    (entry,) = [one for one in read(ward()).entries if one.patient == "bob"]
    edf, (start_s, length_s, *_) = read_edf(ward() / entry.path), entry.events[0]
    edf.slice_between_seconds(int(start_s) + 1, int(start_s + length_s))
    write(tmp_path / "bob/fit.edf", edf.to_bytes())
    write(tmp_path / "bob/fit.csv", f"start,stop\n0,{edf.duration}")
    done = call_ictal(tmp_path, "adapt", "bob", "--out", "new")
    assert "could not be checked" in done.stderr
    assert "There is no background" in done.stderr
    for weight in ("_SIMULATED_WEIGHT", "_RISE_WEIGHT"):
        monkeypatch.setattr(f"ictal.training.adaptation.{weight}", 0)
    ictal.adapt(tmp_path / "bob", tmp_path / "forgetful")

    def on_others(model):
        files = sorted(seizure_free_corpora().rglob("*.edf"))
        return np.mean([scores(model, file).mean() for file in files])

    assert on_others(tmp_path / "new") < on_others("pretrained") + 0.05
    assert on_others(tmp_path / "forgetful") > 0.5

    detector, file = ictal.load_detector(tmp_path / "new"), open_recording(ward() / entry.path)
    signal = file.read(picks := range(19), 0, 0, file.n_samples(0, 0))
    names = [file.channels[at].label for at in picks]
    stream = detector.stream(sfreq=file.channels[0].sfreq, ch_names=names)
    live = np.r_[stream.push(signal).scores["score"], stream.close().scores["score"]]
    np.testing.assert_allclose(live, scores(tmp_path / "new", ward() / entry.path), atol=1e-5)


def test_adapting_refuses_several_patients_and_no_seizure(tmp_path):
    for paths, message in (
        ([ward()], "of 2 patients: anna, bob"),
        ([ward() / "anna/night8.edf", ward() / "bob/night11.edf"], "of 2 patients: anna, bob"),
        ([tiny_corpus()], "of 9 patients"),
        ([next(seizure_free_corpora().rglob("*.edf"))], "use `ictal calibrate`"),
    ):
        assert message in call_ictal(tmp_path, "adapt", *paths, "--out", "new", status=2).stderr
    assert not any(tmp_path.iterdir())
