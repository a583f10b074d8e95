import json
import shutil

import mne
import pandas as pd
import pytest
from helpers import NETWORK, TREES, eeg_like, trainer_on, write, write_edf

import ictal
from ictal import Detector, IctalError
from ictal.dataset.splits import SplitSettings, split_patients
from ictal.experiments.runs import SearchResult
from ictal.experiments.settings import Experiment
from ictal.experiments.train import train
from ictal.signals.montages import TEN_TWENTY


@pytest.fixture(scope="module", params=[TREES, NETWORK], ids=["trees", "network"])
def bundle(request, corpus, tmp_path_factory):
    folder = tmp_path_factory.mktemp("run")
    trainer = trainer_on(corpus, folder / "cache")
    split = split_patients(trainer.records, SplitSettings(folds=3))
    train(trainer, Experiment(**request.param), split, SearchResult.untuned(), folder / "model")
    return folder / "model/bundle"


def test_a_path_a_raw_and_a_shuffled_array_give_the_same(bundle, corpus):
    path, detector = min(corpus.rglob("*.edf")), Detector.load(bundle)
    raw, expected = mne.io.read_raw(path, verbose="error"), detector.detect(path).scores
    array = detector.detect(
        raw.get_data()[::-1] * 1e6, sfreq=raw.info["sfreq"], ch_names=raw.ch_names[::-1]
    )
    for found in (detector.detect(raw), array):
        pd.testing.assert_frame_equal(found.scores, expected, atol=1e-4)
    assert detector.trained_on == "tiny (simulated)"


def test_every_recorded_second_is_scored_at_its_true_time(bundle, tmp_path):
    path = write_edf(tmp_path / "a.edf", labels=TEN_TWENTY, onsets=[0, 50.5, 51.5], seconds=3)
    assert Detector.load(bundle).detect(path).scores["onset"].tolist() == [0, 50.5, 51.5]
    short = Detector.load(bundle).detect(eeg_like(19, 125), sfreq=100, ch_names=TEN_TWENTY).scores
    assert short["duration"].tolist() == [1, 0.25]
    assert short["score"].between(0, 1).all()


def test_what_detect_writes_can_be_scored(bundle, corpus, tmp_path):
    written = ictal.detect(corpus, tmp_path, model=bundle, scores=True)
    assert written[0].name == "sub-sim01_ses-01_task-szMonitoring_run-00_events.tsv"
    assert list(pd.read_csv(written[1], sep="\t")) == ["onset", "duration", "score"]
    found = ictal.score(corpus, tmp_path)
    assert (found["recordings"], len(found["patients"])) == (18, 9)
    assert found["sensitivity"] > 0.7


def test_one_bad_recording_is_named_and_the_rest_are_done(bundle, tmp_path):
    write_edf(tmp_path / "in/good.edf", labels=TEN_TWENTY)
    write_edf(tmp_path / "in/heart.edf", labels=["ECG"])
    with pytest.raises(IctalError, match=r"1 of 2 recordings were not scored.\n.*heart\.edf"):
        ictal.detect(tmp_path / "in", tmp_path / "out", model=bundle)
    assert [path.name for path in (tmp_path / "out").iterdir()] == ["good_events.tsv"]


def test_no_output_overwrites_another_or_the_labels(bundle, tmp_path):
    first, _ = (write_edf(tmp_path / f"a/night.{suffix}") for suffix in ("edf", "bdf"))
    with pytest.raises(IctalError, match=r"would all be written to night_events\.tsv"):
        ictal.detect(tmp_path, tmp_path / "out", model=bundle)
    labels = write(tmp_path / "a/night_events.tsv", "mine")
    with pytest.raises(IctalError, match="labels"):
        ictal.detect(first, first.parent, model=bundle)
    assert labels.read_text() == "mine"


def test_a_damaged_newer_or_meddling_bundle_is_refused(bundle, tmp_path):
    copy = shutil.copytree(bundle, tmp_path / "b")
    manifest = json.loads((copy / "detector.json").read_text())
    for change, message in (
        ({"format": 99}, "Upgrade"),
        ({"model": {"name": "os:system"}}, "unknown model"),
    ):
        write(copy / "detector.json", json.dumps(manifest | change))
        with pytest.raises(IctalError, match=message):
            Detector.load(copy)
    write(copy / "detector.json", json.dumps(manifest))
    write(copy / next(iter(manifest["files"])), "junk")
    with pytest.raises(IctalError, match="damaged"):
        Detector.load(copy)


def test_a_bids_runs_other_signals_are_passed_over(bundle, tmp_path):
    write_edf(tmp_path / "in/sub-1_run-1_eeg.edf", labels=TEN_TWENTY)
    write_edf(tmp_path / "in/sub-1_run-1_emg.edf", labels=["EMG"])
    (file,) = ictal.detect(tmp_path / "in", tmp_path / "out", model=bundle)
    assert file.name == "sub-1_run-1_events.tsv"
